from occnet.lab.testbed.bench import Case, Run, Setup, summarise


def test_no_single_link_of_a_standing_mesh_is_taken_for_its_min_cut():
    hops = [
        {"link": link, "to": to, "loss": 0.0, "rate_bps": 10e6, "busy": 1.0}
        for link, to in [(1, "a"), (2, "R"), (1, "b"), (2, "R")]
    ]
    case, setup = Case(4, 0.2, "sweep", None, None, None), Setup(1, None, False, 1.0)
    row = summarise(case, setup, [Run(18e6, [], {"hops": hops})], [], standing=True)
    assert (row["hops"], row["min_cut_bps"], row["share_of_min_cut"]) == (2, None, None)
