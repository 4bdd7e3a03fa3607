from peeropt.watch.curves import Curves


def state(start, seconds, method="auto"):
    times = {"start": start, "start_s": 10.0 * start, "seconds": seconds, "updates": 1}
    return times | {"method": method, "mixing": "relay"}


def test_the_last_curve_that_has_points_is_kept_with_its_settings():
    curves = Curves(None)
    faults = [{"kind": "loss", "starts_in_s": 0}, {"kind": "crash", "starts_in_s": 9}]
    assert curves.follow(state(0, 4), faults)
    curves.add(state(0, 4), {"tracking_error": 0.5})
    curves.follow(state(1, 11, "jc"), [])
    curves.follow(state(2, 23, "next"), [])
    assert not curves.follow(state(1, 24), [])  # An agent that has yet to hear of the restart.
    curves.add(state(2, 23), {"tracking_error": 0.25})
    curves.add(state(2, 26), {"tracking_error": 0.2})
    shown = [(one["settings"], [p["seconds"] for p in one["points"]]) for one in curves.shown()]
    assert shown == [("next by relay", [0, 3]), ("auto by relay, loss", [0])]


def test_a_fault_names_only_the_points_that_came_after_it():
    curves = Curves(None)
    curves.add(state(0, 4), {"residual": 1e24})
    curves.add(state(0, 5), {"residual": 0.1})
    curves.follow(state(0, 9), [{"kind": "crash", "starts_in_s": 0, "start_s": 8}], step=0.5)
    curves.add(state(0, 9), {"residual": 1e9})
    assert [(point["residual"], point["settings"]) for point in curves.shown()[0]["points"]] == [
        (None, "auto by relay, step 0.5"),
        (0.1, "auto by relay, step 0.5"),
        (1e9, "auto by relay, step 0.5, crash"),
    ]
