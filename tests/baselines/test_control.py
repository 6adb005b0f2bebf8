from baselines.control import endurance, proofs, speed


def test_no_peer_refutes_a_proof():
    records = [
        case | proofs.run(case | {"grid": [1, 1], "max_active": 1})
        for case in proofs.SIZES["quick"]
    ]
    text = proofs.report(records, None)
    assert "3 of 3" in text
    assert text.endswith("a better plan: 0.")


def test_the_long_run_follows_its_set_points():
    record = endurance.run({"steps": 100})
    assert max(record["errors"]) < 1.5


def test_the_gain_is_taken_on_the_steps_that_the_release_solved():
    loop = {"objective": 3.0, "seconds": [0.01, 0.02, 0.04]}
    record = dict.fromkeys(("undisturbed", "states", "readings"), loop)
    record |= {"plan": 2.0, "foreseen": 1.0, "replayed": 4.0, "preparing": 1.0}
    text = speed.report([record | {"timed": [2], "release": [2.0]}], None)
    assert "| Undisturbed, from states | 1.500 | 1.500 | 20.0 ms |" in text
    assert "which is 50 times" in text
