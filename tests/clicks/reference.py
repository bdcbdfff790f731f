"""The three tables, one trial and one click at a time."""

import math

import numpy as np
import pandas as pd


def trials_of(content):
    """A dict for each trial of a file in the columns layout."""
    names = {"pokedR": "choice", "is_hit": "rewarded"}
    columns = ("pokedR", "is_hit", "violated", "cpoke_in", "cpoke_out", "clicks_on")
    return [
        {names.get(key, key): content[key][i, 0].item() for key in columns}
        | {
            "number": i,
            "left": content["left_bups"][i, 0][0],
            "right": content["right_bups"][i, 0][0],
        }
        for i in range(len(content["pokedR"]))
    ]


def _ends(trial):
    delays = [*trial["left"], *trial["right"]] or [math.nan]
    return trial["clicks_on"] + min(delays), trial["clicks_on"] + max(delays)


def trial_rows(trials):
    rows = []
    for key, trial in enumerate(trials):
        first, last = _ends(trial)
        left, right = len(trial["left"]), len(trial["right"])
        total = left + right
        row = {"trial_id": key, "original_trial_num": trial["number"]}
        for name in ("choice", "rewarded", "violated", "cpoke_in", "cpoke_out", "clicks_on"):
            row[name] = trial[name]
        row["first_click"], row["last_click"] = first, last
        row["trial_duration"] = trial["cpoke_out"] - trial["cpoke_in"]
        row["click_duration"] = last - first
        row["time_to_first_click"] = first - trial["clicks_on"]
        row["decision_time"] = trial["cpoke_out"] - last
        row["n_left_clicks"], row["n_right_clicks"], row["total_clicks"] = left, right, total
        row["click_rate"] = total / (last - first) if total and last != first else 0.0
        row["click_asymmetry"] = (right - left) / total if total else 0.0
        rows.append(row)
    return pd.DataFrame(rows)


def click_rows(trials):
    rows = []
    for key, trial in enumerate(trials):
        first, _ = _ends(trial)
        clicks = [
            (delay, side, count)
            for side in ("left", "right")
            for count, delay in enumerate(sorted(trial[side]), 1)
        ]
        for number, (delay, side, count) in enumerate(sorted(clicks), 1):
            time, choice = trial["clicks_on"] + delay, trial["choice"]
            row = {"trial_id": key, "click_side": side, "click_number": number}
            row["click_number_side"], row["click_time"] = count, time
            row["time_from_clicks_on"] = time - trial["clicks_on"]
            row["time_from_first_click"] = time - first
            row["time_from_cpoke_in"] = time - trial["cpoke_in"]
            row["time_to_cpoke_out"] = trial["cpoke_out"] - time
            row["choice"] = choice
            matches = choice == (side == "right")
            row["click_side_matches_choice"] = math.nan if math.isnan(choice) else matches
            rows.append(row)
    return pd.DataFrame(rows)


def dv_rows(trials, dvs, bins, accuracies):
    rows = []
    for key, trial in enumerate(trials):
        first, last = (end - trial["clicks_on"] for end in _ends(trial))
        for index, time in enumerate(bins):
            value = dvs[index, trial["number"]]
            row = {"trial_id": key, "time_bin_idx": index, "time_bin": time}
            row["time_absolute"], row["decision_variable"] = trial["clicks_on"] + time, value
            row["is_valid"], row["model_accuracy"] = not math.isnan(value), accuracies[index]
            row["choice"], row["rewarded"] = trial["choice"], trial["rewarded"]
            row["time_since_first_click"], row["time_since_last_click"] = time - first, time - last
            rows.append(row)
    return pd.DataFrame(rows)


def assert_same(table, expected):
    assert list(table) == list(expected)
    for name, column in expected.items():
        if name == "click_side":
            assert table[name].tolist() == column.tolist()
        else:
            found = table[name].to_numpy(float, na_value=np.nan)
            np.testing.assert_allclose(found, column.to_numpy(float), 1e-9, 1e-9, err_msg=name)
