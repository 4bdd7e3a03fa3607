"""The keys of a regression's `[problem]` section."""

from contextlib import suppress
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from agent_service.data.tables import TableSettings
from agent_service.data.tables.settings import by_column
from agent_service.errors import InputError
from agent_service.limits import MAX_VARIABLES
from agent_service.numerics.regions import RegionSettings
from agent_service.problems.regression.formula.expressions import parse_condition
from agent_service.problems.regression.formula.terms import parse_formula

Label = bool | int | float | str
Labels = Label | list[Label]

_MEDIAN = 0.5
_NO_CLUSTERS = (
    'clustered errors are not supported. covariance = "robust" allows for unequal variances of '
    "independent rows, and site_intercepts for differences between sites"
)


class FileSettings(TableSettings):
    """What may differ from one site's file to the next."""

    positive: Labels | None = Field(
        None, description='The positive class: a label, a list of them, or a rule such as "> 0".'
    )
    negative: Labels | None = Field(
        None, description="The labels of the other class. Any further label is then refused."
    )


class RegressionSettings(RegionSettings, FileSettings):
    """A column is given by its name, or by its place counted from 1."""

    kind: Literal["least_squares", "logistic", "robust", "poisson", "quantile", "hinge"]
    formula: str | None = Field(
        None, description='In place of target and features, as in "y ~ age * arm + log(dose)".'
    )
    subset: str | None = Field(None, description='The rows to use, as in "age >= 18".')
    target: str | int | None = Field(None, description="The column to predict.")
    features: list[str | int] | None = Field(None, description="Default: every other column.")
    categorical: list[str | int] = Field([], description="Features whose values are categories.")
    reference: dict[str, Label] = Field({}, description="The reference level, by column name.")
    weight: str | int | None = Field(None, description="A column of sample weights.")
    offset: str | int | None = Field(None, description="A column that is added to the score.")
    trials: str | int | None = Field(
        None, description="A column of binomial trials, of which the target counts the events."
    )
    intercept: bool = Field(True, description="Whether to fit an intercept, which comes last.")
    site_intercepts: bool = Field(False, description="Whether each site has its own intercept.")
    covariance: Literal["model", "robust"] = Field(
        "model", description="Standard errors from the model, or from the HC0 sandwich."
    )
    l2: float = Field(0.0, ge=0, le=1e100, description="The ridge penalty of the whole network.")
    beta: float = Field(50.0, gt=0, description="The residual at which the robust loss flattens.")
    quantile: float = Field(
        _MEDIAN, gt=0, lt=1, description="The one that the kind 'quantile' fits."
    )
    files: dict[str, FileSettings] = Field(
        {}, description="Keys for one site alone, under its file's name or its id."
    )
    min_site_rows: int = Field(0, ge=0, description="A site with fewer rows refuses to take part.")
    min_level_rows: int = Field(0, ge=0, description="So does one with a level of fewer rows.")
    deal: Literal["shuffled", "in_order"] = Field(
        "shuffled", description="How one table is dealt out to the agents."
    )
    rows: int = Field(100, ge=1, description="Without data: the rows generated for each agent.")
    variables: int = Field(
        5, ge=1, le=MAX_VARIABLES, description="Without data: the coefficients, with the intercept."
    )

    @field_validator("formula")
    @classmethod
    def _is_a_formula(cls, text: str | None) -> str | None:
        if text is not None:
            parse_formula(text)
        return text

    @field_validator("subset")
    @classmethod
    def _is_a_condition(cls, text: str | None) -> str | None:
        if text is not None:
            parse_condition(text)
        return text

    @field_validator("covariance", mode="before")
    @classmethod
    def _is_supported(cls, given: object) -> object:
        if isinstance(given, str) and "cluster" in given.lower():
            raise ValueError(_NO_CLUSTERS)
        return given

    @model_validator(mode="before")
    @classmethod
    def _formula_may_drop_the_intercept(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(text := given.get("formula"), str):
            with suppress(InputError):  # The field's own validator reports it.
                return given if parse_formula(text).intercept else given | {"intercept": False}
        return given

    @model_validator(mode="before")
    @classmethod
    def _has_no_clusters(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.keys() & {"cluster", "clusters"}:
            raise ValueError(_NO_CLUSTERS)
        return given

    @model_validator(mode="after")
    def _keys_suit_each_other(self) -> Self:
        if self.formula is not None and self.features is not None:
            raise ValueError("formula takes the place of features, so leave one of them out")
        labelled = [
            key
            for key in ("positive", "negative")
            if any(getattr(keys, key) is not None for keys in (self, *self.files.values()))
        ]
        if labelled and not self.classifies:
            raise ValueError(
                f"{labelled[0]} is for the kind 'logistic' or 'hinge', not {self.kind!r}"
            )
        if self.trials is not None and self.kind != "logistic":
            raise ValueError(f"trials is for the kind 'logistic', not {self.kind!r}")
        if self.quantile != _MEDIAN and self.kind != "quantile":
            raise ValueError(f"quantile is for the kind 'quantile', not {self.kind!r}")
        if labelled and self.trials is not None:
            raise ValueError(f"with trials the target counts events, so leave {labelled[0]} out")
        if self.site_intercepts and not self.intercept:
            raise ValueError("site_intercepts needs intercept = true, and no 0 or -1 in a formula")
        return self

    @property
    def classifies(self) -> bool:
        return self.kind in ("logistic", "hinge")

    @property
    def has_kinks(self) -> bool:
        return self.kind in ("quantile", "hinge")

    @property
    def has_labels(self) -> bool:
        """Whether the target names each row's class."""
        return self.classifies and self.trials is None

    def own_keys(self, file: str, site: str) -> FileSettings:
        """What `files` states for one site."""
        return self.files.get(site) or self.files.get(file) or FileSettings()

    def for_file(self, file: str, site: str) -> Self:
        """These settings with one site's own keys in place. Its markers add to the general ones."""
        own = self.own_keys(file, site)
        changes = {key: value for key, value in own if value is not None}
        for key in changes.keys() & {"missing", "not_missing"}:
            general, added = by_column(getattr(self, key)), by_column(changes[key])
            changes[key] = {
                name: general.get(name, []) + added.get(name, []) for name in general | added
            }
        if own.positive is not None:  # The general labels of the other class no longer apply.
            changes["negative"] = own.negative
        return self.model_copy(update=changes)
