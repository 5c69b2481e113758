#!/bin/bash
# A one-node SLURM of your own, on loopback, for trying job scripts. It touches no system configuration.
#
#   eval "$(jobs/private_slurm.sh start /tmp/myslurm)"    # sets SLURM_CONF
#   jobs/private_slurm.sh stop /tmp/myslurm
#
# Needs slurmctld, slurmd, slurm-client, munge and libpmix-dev, and a short folder name without blanks.
set -euo pipefail
export PATH=$PATH:/usr/sbin
[ $# = 2 ] && [[ $2 =~ ^/[A-Za-z0-9_./-]+$ ]] || { echo "usage: $0 start|stop /absolute/folder" >&2; exit 2; }
folder=$2
export SLURM_CONF=$folder/slurm.conf

if [ "$1" = stop ]; then
    timeout 10 scancel --user "$(id -un)" || true
    for _ in $(seq 20); do [ -n "$(timeout 5 squeue -h)" ] && sleep 0.5 || break; done
    for daemon in slurmd slurmctld munged; do
        [ ! -s "$folder/$daemon.pid" ] || kill "$(cat "$folder/$daemon.pid")" || true
    done
    exit 0
fi

mkdir -p "$folder/state" "$folder/spool"
(umask 077; head -c 128 /dev/urandom > "$folder/munge.key")
read -r controller_port node_port < <(python3 -c '
import socket
sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(s.getsockname()[1] for s in sockets))')

cat > "$SLURM_CONF" <<CONF
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthType=auth/munge
# A requeued job waits for its old credential to expire: two minutes by default.
AuthInfo=socket=$folder/munge.socket,cred_expire=5
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=pmix
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=${SLURM_PRIVATE_CPUS:-$(nproc)} RealMemory=$(awk '/MemTotal/ {print int($2 / 1024)}' /proc/meminfo)
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
CONF

munged --force --socket "$folder/munge.socket" --key-file "$folder/munge.key" --pid-file "$folder/munged.pid" \
    --log-file "$folder/munged.log" --seed-file "$folder/munge.seed" >&2
slurmctld >&2
slurmd -N localhost >&2
for _ in $(seq 60); do
    if [ "$(sinfo -h -o %t 2>/dev/null)" = idle ]; then
        echo "export SLURM_CONF=$SLURM_CONF"
        exit 0
    fi
    sleep 0.5
done
echo "SLURM did not start; see the logs in $folder" >&2
exit 1
