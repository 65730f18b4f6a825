"""From each earlier file format to the next. A step rewrites the JSON, and never an array.

What a step knows of its two formats is written out here, so that it holds whatever else changes.
"""

from collections.abc import Callable
from typing import Any

Content = dict[str, Any]
Step = dict[str, Callable[[Content], Content]]

_AXES_1 = {
    "": "clock concentration variance_scale path_variance shock_variance shock_persistence df skew "
    "unit_df distrust",
    "column": "common common_variance group_mean group_variance unit_variance volatility",
    "slot": "sizes log_weights variance",
    "unit": "labels unit_precision free",
    "row": "shocks",
    "column slot": "group log_sticks",
    "column unit": "unit",
    "row slot": "path",
    "row unit": "row_precision row_skew",
}
_HISTORY_1 = (
    "change, previous change, distance to mean, distance to median, mean change, distance to "
    "recent mean, recent change, log recent size, change if restless, distance to mean if "
    "restless, damped change, damped distance to median"
)
_SEASON_1 = "season's level, last season's level, season's change"
_VOLATILITY_1 = "level, log recent size, log last size, log mean size, distance to mean, recency"
_PARTITIONS_1 = {"dp": "DirichletProcess", "finite": "Finite", "table": "MembershipTable"}


def migrate(code: Any, version: int) -> Any:
    """The JSON of a file of this format, in the newest."""
    for old, step in enumerate(_STEPS[version - 1 :], version):
        code = _rewritten(code, step, _NEW_TAGS.get(old, {}))
    return code


def _rewritten(code: Any, step: Step, new_tags: dict[str, str]) -> Any:
    """Apply a step's function for each old tag, then rename the tag, innermost record first."""
    if not isinstance(code, list) or code[0] in ("array", "number", "table"):
        return code
    tag, content = code
    if isinstance(content, list):
        return [tag, [_rewritten(entry, step, new_tags) for entry in content]]
    content = {name: _rewritten(entry, step, new_tags) for name, entry in content.items()}
    return [new_tags.get(tag, tag), step[tag](content) if tag in step else content]


def _parts(*offers: tuple[Any, str, Content]) -> list:
    module = "bgre_jax.parts"
    chosen = (
        {"module": module, "name": name, "options": ["dict", options]}
        for on, name, options in offers
        if on
    )
    return ["tuple", [["Part", part] for part in chosen]]


def _state_1(fields: Content) -> Content:
    values = {name: value for name, value in fields.items() if value is not None}
    axes = {name: axes for axes, names in _AXES_1.items() for name in names.split()}
    return {"values": ["dict", values], "axes": ["dict", {name: axes[name] for name in values}]}


def _design_1(design: Content) -> Content:
    """Name the raw columns, which were known by position, and the parts that make them."""
    past, volatility = design["past"][1], design.pop("volatility")
    regressors = [f"regressor {at + 1}" for at in range(past["n_regressors"])]
    sources = ["one", *(f"lag {at + 1}" for at in range(past["lags"])), *regressors]
    sources += ["initial"] * past["initial"]
    sources += [*_HISTORY_1.split(", "), *(f"change in {x}" for x in regressors)] * past["history"]
    sources += _SEASON_1.split(", ") * bool(past["season"])
    sources += [f"volatility: {name}" for name in _VOLATILITY_1.split(", ")] * past["volatility"]
    past["parts"] = _parts(
        (past.pop("initial"), "Initial", {}),
        (past.pop("history"), "History", {}),
        (past["season"], "Season", {"length": past.pop("season")}),
        (past.pop("volatility"), "Volatility", {}),
    )
    _, (_, _, (n_columns,)) = volatility[1]["source"]
    own = {"volatility": volatility} if n_columns else {}
    return design | {"sources": ["tuple", sources], "own": ["dict", own]}


def _posterior_1(posterior: Content) -> Content:
    """Turn the structure's switches into parts, and give each its own constants."""
    old, prior = posterior["structure"][1], posterior["prior"][1]
    paths = ["PathScale", {"spread": prior.pop("path"), "profile": prior.pop("path_profile")}]
    constants = [(old["path"], "paths", paths), (old["shocks"], "shocks", prior.pop("shock"))]
    prior["own"] = ["dict", {name: value for on, name, value in constants if on}]
    partition = "OrderedSticks" if old["ordered"] else _PARTITIONS_1.get(old["partition"], "Known")
    parts = _parts(
        (old["path"], "Paths", {"is_walk": old["path"] == "random-walk"}),
        (old["shocks"], "Shocks", {}),
        (old["errors"] != "normal", "Tails", {}),
        (old["errors"] == "skew-student", "Skew", {}),
        (old["variance"] == "unit", "UnitVariances", {}),
        (posterior["design"][1]["own"][1], "Volatility", {}),
    )
    new = {
        "partition": [partition, {}],
        "parts": parts,
        "common_variance": old["variance"] == "common",
    }
    return posterior | {"structure": ["Structure", new]}


def _renamed(**names: str) -> Callable[[Content], Content]:
    """A step for a record whose fields have new names."""
    return lambda fields: {names.get(name, name): value for name, value in fields.items()}


def _state_3(state: Content) -> Content:
    axes = {name: own.replace("slot", "component") for name, own in state["axes"][1].items()}
    values = state["values"][1]
    if "group" not in values:  # Only smoothing lacks it. A user's part keeps its fields' names.
        values, axes = map(_renamed(rule="parameter_set", pattern="season_shape"), (values, axes))
    return {"values": ["dict", values], "axes": ["dict", axes]}


def _model_3(model: Content) -> Content:
    """A regression's count was a rounded Tobit."""
    if model.get("outcome") != "count" or model["family"] == "smoothing":
        return model
    low, high = model["bounds"][1] if model["bounds"] else (None, None)
    shift = 0.25 if model["shift"] is None else model["shift"]
    bounds = ["tuple", [low or 0.0, high]]
    return model | {"outcome": "censored", "bounds": bounds, "step": 1.0, "shift": shift}


_STEPS: list[Step] = [
    {
        "State": _state_1,
        "Draws": lambda draws: draws | {"unit_means": ["dict", {"unit": draws["unit_means"]}]},
        "Design": _design_1,
        "Posterior": _posterior_1,
    },
    # A ceiling is now inferred at each forecast, from all the data there are by then.
    {"Background": lambda fields: {name: one for name, one in fields.items() if name != "ceiling"}},
    {
        "State": _state_3,
        "Model": _model_3,
        **dict.fromkeys(("Hyperprior", "Constants"), _renamed(ties="dependence")),
        "CorrectionPrior": _renamed(ties="dependence", blur="variance_floor"),
        "Rules": _renamed(pull="drift_weight", borrowed="shared_season", trust="prior_cycles"),
        "Background": _renamed(norms="by_form"),
        "SmoothingDesign": _renamed(
            background="pooled",
            rules="parameter_sets",
            told="membership",
            liked="individual_shares",
            doubt="individual_weight",
        ),
        "Pairs": _renamed(leaders="representatives", circles="linked_sets"),
        "Blocks": _renamed(circles="linked_sets"),
        "Draws": _renamed(crowded="overflowed"),
    },
]
_NEW_TAGS = {
    3: {"Rules": "ParameterSets", "Background": "PanelStatistics", "Norms": "FormStatistics"},
}
"""The records that are renamed on leaving each format."""
