import pytest
from helpers import SMALL_CASE, assert_same_run, frames, python, write

from hpc_swim.parallel.hypercube import bisections_of

WITHOUT = "import sys; sys.modules.update(dict.fromkeys({})); from hpc_swim.cli import main; sys.exit(main())"
SIZES = {
    "product": (2, 3),
    "dynamics": (2, 3),
    "tree": (2, 5),
    "neighbours": (1, 3),
    "compressed": (3,),
    "rebalancing": (3,),
}


@pytest.mark.parametrize(("script", "size"), [(script, size) for script in SIZES for size in SIZES[script]])
def test_ranks_agree_with_one_process(script, size, ranks):
    assert ranks(size).check(f"{script}.py").count("all checks passed") == size


@pytest.mark.parametrize("size", [2, pytest.param(3, marks=pytest.mark.quick), 5])
def test_overlapped_and_shared_work_is_done_once(size, ranks):
    assert ranks(size).check("overlap.py").count("all checks passed") == size


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_contact_sweeps_overlap_by_two_layers(size, ranks):
    assert ranks(size).check("contact_overlap.py").count("all checks passed") == size


def test_every_message_in_the_hypercube_is_expected_and_leads_to_the_other_half():
    for size in range(1, 70):
        paths = [bisections_of(rank, size) for rank in range(size)]
        for rank, path in enumerate(paths):
            assert len(path) <= (size - 1).bit_length()
            for depth, own in enumerate(path):
                theirs = paths[own.partner][depth]
                assert (theirs.middle, theirs.is_upper) == (own.middle, rank < own.middle)
                assert rank in theirs.clients
                assert len(own.clients) <= 2
                assert all(paths[client][depth].partner == rank for client in own.clients)


def test_nothing_in_a_step_has_an_entry_for_every_rank(ranks, tmp_path):
    assert ranks(5).check("sparse.py", tmp_path).count("all checks passed") == 5


@pytest.mark.parametrize(("size", "count"), [pytest.param(3, 7, marks=pytest.mark.quick), (5, 2)])
def test_output_is_the_same_on_any_rank_count(size, count, ranks, cli, tmp_path):
    words = ["run", write(tmp_path / "case.toml", SMALL_CASE), "--set", f"species.0.count={count}", "--output"]
    assert cli(*words, tmp_path / "one")[0] == 0
    odd = tmp_path / ("a folder: with $odd 'names'\n" + "long" * 50)
    assert ranks(size).swim(*words, odd).count("Finished at step 12") == 1
    assert_same_run(tmp_path / "one", odd)


@pytest.mark.quick
def test_bad_input_gives_one_message_and_status_2_on_all_ranks(ranks, tmp_path):
    case = write(tmp_path / "case.toml", SMALL_CASE.replace("strength", "strenght"))
    out = ranks(3).swim("run", case, "--output", tmp_path / "out", status=2)
    assert out.count("did you mean 'strength'") == 1
    assert not (tmp_path / "out").exists()


def test_a_serial_command_is_run_by_the_first_rank_alone(ranks, cli, tmp_path, monkeypatch):
    case = write(tmp_path / "case.toml", SMALL_CASE)
    assert ranks(3).swim("check", case).count("The case is valid") == 1
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "3")  # as under srun, where a serial command starts no MPI
    for rank in (0, 2):
        monkeypatch.setenv("SLURM_PROCID", str(rank))
        status, text, _ = cli("check", case)
        assert (status, "The case is valid" in text) == (0, rank == 0)
        assert cli("check", case, "--set", "time.dt=-1")[0] == (2 if rank == 0 else 0)


def test_an_exception_inside_gmres_on_one_rank_ends_all(tmp_path):
    faulty = """if True:
        import sys
        from hpc_swim.cli import main
        from hpc_swim.solver.system import BatchSystem
        from mpi4py import MPI
        working, calls = BatchSystem.to_body, iter([1, 1, 1, MPI.COMM_WORLD.rank != 1] + [1] * 9999)
        BatchSystem.to_body = lambda *arguments: working(*arguments) * (1 / next(calls))
        import hpc_swim.parallel.failure as failure; failure.FAILURE_WAIT_SECONDS = 0.3
        sys.exit(main())
    """
    case = write(tmp_path / "case.toml", SMALL_CASE)
    assert "ZeroDivisionError" in python("-c", faulty, "run", case, "--output", tmp_path / "out", ranks=2, status=1)
    assert (tmp_path / "out/status.txt").read_text().startswith("failed during set-up: ZeroDivisionError")


def test_without_petsc_one_process_gives_the_same_and_several_refuse(cli, tmp_path):
    words = ["run", write(tmp_path / "case.toml", SMALL_CASE), "--output"]
    assert cli(*words, tmp_path / "petsc")[0] == 0
    python("-c", WITHOUT.format(["petsc4py"]), *words, tmp_path / "scipy")
    assert_same_run(tmp_path / "petsc", tmp_path / "scipy")
    for package in ("petsc4py", "mpi4py"):
        out = python("-c", WITHOUT.format([package]), *words, tmp_path / "no", ranks=2, status=2)
        assert out.count(f"launched on 2 ranks, but {package}") == 1
    assert not (tmp_path / "no").exists()


def test_rank_0_maps_a_bacterium_while_the_others_wait(ranks, tmp_path):
    text = 'time.dt = 1\n[[species]]\nmodel = "bacterium"\nblobs = 12\namplitude = 0.8\nposes = [[0, 0, 0, 1, 0, 0, 0]]'
    ranks(2).swim("run", write(tmp_path / "case.toml", text), "--output", tmp_path / "out")
    assert frames(tmp_path / "out")[1][0, 0, 9] < -1


def test_a_stop_before_or_inside_gmres_ends_cleanly(ranks, tmp_path):
    case = write(tmp_path / "case.toml", SMALL_CASE)
    assert ranks(2).check("stopping.py", case, tmp_path).count("Stopped at step 0") == 2


def test_doctor_finds_the_full_stack_and_mpi_is_asked_for_one_calling_thread(tmp_path):
    doctor = """if True:
        from hpc_swim.cli import main
        assert main(["doctor"]) == 0
        from mpi4py import MPI
        assert MPI.Query_thread() == MPI.THREAD_FUNNELED
    """
    out = python("-c", doctor, ranks=2, cwd=tmp_path)
    assert all(words in out for words in ("PETSc", "MPI", "(parallel)", "FMM3D", "its parts agree"))
    assert not list(tmp_path.iterdir())
