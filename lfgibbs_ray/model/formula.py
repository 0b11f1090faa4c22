"""`lf.Formula` is a linear predictor, written as in R. The library formulaic makes its design matrix.

The matrix's recipe is found once, on the model's table. It holds each factor's levels, each centre and each
spline's knots, so a new row gets the same columns as a fitted row with its values would.
"""

import itertools
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import plain_column
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.labels import Axis
from lfgibbs_ray.model.row_table import RowTable

_MOST_TRIED_ALONE = 24  # Each row that is tried alone takes a few milliseconds.
_REMEMBERED = 4  # A prediction goes back and forth between a few tables.


def _cause(error: Exception) -> str:
    """Return the first line of formulaic's message. The later ones hold a terminal's colour codes."""
    return str(error).partition("\n")[0]


@dataclass(frozen=True)
class Formula:
    """A derived value that is linear in some coefficients, as in `"C(arm) + bs(age, df=5)"`.

    Args:
        terms: The right-hand side of a formula over the table's columns, in the language of formulaic. It
            has an intercept unless it begins with "0 +".
        coefficients: A parameter, which gets one element for each column of the design matrix, labelled by
            it. A prior for one number holds for each element. In a plate, each member has its own.
    """

    terms: str
    _: KW_ONLY
    coefficients: str

    def __post_init__(self) -> None:
        import formulaic

        if not isinstance(self.terms, str) or not isinstance(self.coefficients, str):
            raise Error('lf.Formula takes two texts, as in lf.Formula("C(arm) + age", coefficients="beta").')
        remedy = (
            "Give only the right-hand side, and put a name with dots or spaces in backticks. Outputs belong "
            "to the simulator, and effects of groups to an lf.Plate."
        )
        try:
            parsed = formulaic.Formula(self.terms)
        except Exception as error:
            raise Error(f"The formula {self.terms!r} cannot be read: {_cause(error)} {remedy}") from None
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise Error(f"The formula {self.terms!r} has several parts. {remedy}")
        calls = (
            factor.expr for term in parsed for factor in term.factors if factor.eval_method.value == "python"
        )
        if any("^" in re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", call) for call in calls):
            raise Error(
                f"Within a call, the formula {self.terms!r} is Python, where ^ is no power. Write **."
            )


class LinearPredictor:
    """This is a formula on one table, as the function of a derived value."""

    def __init__(self, name: str, formula: Formula, table: RowTable) -> None:
        import formulaic

        self.role, self.coefficients = f"The formula of {name!r}", formula.coefficients
        self.columns = self._columns_taken(formula.terms, table)
        self.levels = {column: levels for column in self.columns if (levels := _levels(table, column))}
        self.ordered = tuple(table.serving(UserFunction(self, self.columns, self.role)).categories)
        fitted = self._frame({column: table.column(column) for column in self.columns})
        self.recipe = self._made(lambda: formulaic.model_matrix(formula.terms, fitted, **_OPTIONS)).model_spec
        self.labels = tuple(self.recipe.column_names)
        self._matrices: dict[Any, tuple[Any, Array]] = {}  # This is only a cache.
        if not self.labels:
            raise Error(f"{self.role} has no terms.")
        matrix = self._matrix({column: table.column(column) for column in self.columns})
        self._require_rows_apart(matrix, table)
        self._require_real_arithmetic(matrix, formula.terms, fitted)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_matrices": {}}

    def _columns_taken(self, terms: str, table: RowTable) -> tuple[str, ...]:
        """Try the formula on the columns that its text mentions, since only that shows all that it takes."""
        import formulaic

        mentioned = {
            name: column
            for name in table.column_names
            if re.search(rf"(?<!\w){re.escape(name)}(?!\w|\s*\()", terms)
            and (column := table.frame[name][0]).ndim == 1
        }
        if times := [name for name, column in mentioned.items() if column.dtype.kind in "Mm"]:
            raise Error(
                f"{self.role} takes the times in {quoted(times)}. Give it a column of numbers, such as days."
            )
        tried = pd.DataFrame(mentioned, index=range(table.size))
        for name in (name for name in mentioned if mentioned[name].dtype.kind == "U"):
            tried[name] = pd.Categorical(tried[name], ordered=True)
        try:
            recipe = self._made(lambda: formulaic.model_matrix(terms, tried, **_OPTIONS)).model_spec
        except Error as error:
            raise Error(
                f"{error} Its functions are Python's and formulaic's, such as C(), and a name with dots or "
                "spaces goes in backticks. It can take only columns that have one value in every row, and "
                f"that are not outputs or names in the model: {quoted(table.column_names, 40)}."
            ) from error
        # A method's call, as in x.abs(), is listed with its dot.
        taken = [f"{name}." for name in recipe.variables_by_source.get("data", ())]
        return tuple(name for name in mentioned if any(each.startswith(f"{name}.") for each in taken))

    def _frame(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        plain: dict[str, Any] = {}
        for name, column in columns.items():
            values = np.asarray(column)
            if name in self.levels and (new := ~np.isin(values, self.levels[name])).any():
                raise Error(
                    f"{self.role} has no coefficient for {quoted(np.unique(values[new]).tolist())} in "
                    f"{name!r}, whose fitted levels are {quoted(self.levels[name])}."
                )
            plain[name] = (
                pd.Categorical(values, self.levels[name], name in self.ordered)
                if name in self.levels
                else values
            )
        return pd.DataFrame(plain, index=None if plain else range(1))

    def _made(self, make: Any) -> Any:
        from formulaic.errors import DataMismatchWarning

        # formulaic would only warn of a new level, and then treat it as the first.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return make()
            except DataMismatchWarning as error:
                levels = re.search(r"\{.*\}", str(error))
                raise Error(
                    f"{self.role} has no coefficient for the level {levels[0] if levels else 'of some row'} "
                    "of a factor."
                ) from None
            except Exception as error:
                raise Error(f"{self.role} cannot be computed for these rows: {_cause(error)}") from error

    def _matrix(self, columns: Mapping[str, Array]) -> Array:
        """Return the design matrix. Columns are read-only, so their place in memory identifies them."""
        key = tuple((x.ctypes.data, x.shape, x.strides) for x in columns.values())
        if key not in self._matrices:
            frame = self._frame(columns)
            matrix = np.asarray(self._made(lambda: self.recipe.get_model_matrix(frame)), float)
            if not np.isfinite(matrix).all():
                row, column = np.argwhere(~np.isfinite(matrix))[0]
                raise Error(
                    f"{self.role} gives no finite value of {self.labels[column]} where "
                    f"{', '.join(f'{name} is {x[row]}' for name, x in columns.items())}."
                )
            # Holding on to the columns keeps other arrays from taking their place.
            self._matrices = dict(list(self._matrices.items())[1 - _REMEMBERED :]) | {key: (columns, matrix)}
        return self._matrices[key][1]

    def _require_rows_apart(self, matrix: Array, table: RowTable) -> None:
        """A row's value may not depend on the rows beside it. That shows most in each term's extreme rows."""
        extremes = np.column_stack([matrix.argmax(axis=0), matrix.argmin(axis=0)])
        # Terms with arithmetic come first, since factors and splines can have many columns.
        first = np.argsort(["I(" not in label for label in self.labels], kind="stable")
        for row in list(dict.fromkeys(extremes[first].ravel()))[:_MOST_TRIED_ALONE]:
            frame = self._frame({name: table.column(name)[[row]] for name in self.columns})
            alone = np.asarray(self._made(partial(self.recipe.get_model_matrix, frame)), float)[0]
            if (changed := ~np.isclose(alone, matrix[row])).any():
                raise Error(
                    f"{self.role} has the term {self.labels[changed.argmax()]}, which looks across rows. Use "
                    "center() or scale(), which keep the fitted values, or put the result in the table."
                )

    def _require_real_arithmetic(self, matrix: Array, terms: str, fitted: pd.DataFrame) -> None:
        """In NumPy, True + True is True and large integers wrap round, where R gives what one expects."""
        import formulaic

        whole = [name for name in fitted if fitted[name].dtype.kind in "biu"]
        try:
            reals = fitted.astype(dict.fromkeys(whole, float))
            expected = np.asarray(self._made(lambda: formulaic.model_matrix(terms, reals, **_OPTIONS)), float)
        except Error:  # Some operations, such as a logical "and", take no real numbers.
            return
        if expected.shape == matrix.shape and (changed := ~np.isclose(matrix, expected).all(axis=0)).any():
            raise Error(
                f"{self.role} has the term {self.labels[changed.argmax()]}, which sums booleans or "
                f"overflows. Convert those of {quoted(whole)} that it takes to floats."
            )

    def __call__(self, /, **arguments: Array) -> Array:
        coefficients = np.asarray(arguments.pop(self.coefficients))
        matrix = self._matrix(arguments)
        if coefficients.shape[1] == 1:
            return coefficients[:, 0] @ matrix.T
        return np.vecdot(coefficients, matrix)

    @property
    def function(self) -> UserFunction:
        return UserFunction(self, (self.coefficients, *self.columns), self.role)


_OPTIONS: dict[str, Any] = {"na_action": "ignore", "context": {}}


def _levels(table: RowTable, name: str) -> list[Any]:
    """Return a factor's levels in their declared order, or else sorted. A column of numbers has none."""
    given, column = table.frame.as_given(name), table.column(name)
    if isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
        declared = plain_column(given.dtype.categories)[0]
        return declared[np.isin(declared, column)].tolist()
    return np.unique(column).tolist() if column.dtype.kind == "U" else []


def linear_predictors(
    derived: Mapping[str, Any], table: RowTable | None, parameters: Mapping[str, Any]
) -> dict[str, LinearPredictor]:
    """Set each formula among the derived values on the table."""
    predictors: dict[str, LinearPredictor] = {}
    for name, formula in derived.items():
        if not isinstance(formula, Formula):
            continue
        if table is None:
            raise Error(
                f"The formula of {name!r} needs a table, so the simulator must be lf.Rows or lf.Process."
            )
        if formula.coefficients not in parameters:
            raise Error(
                f"The formula of {name!r} has the coefficients {formula.coefficients!r}, which need a prior."
            )
        new = LinearPredictor(name, formula, table)
        for other in predictors.values():
            if other.coefficients == new.coefficients and other.labels != new.labels:
                raise Error(
                    f"Two formulas with other terms share the coefficients {new.coefficients!r}. Rename "
                    "one's."
                )
        predictors[name] = new
    return predictors


def refuse_other_orders(terms: Iterable[Axis], known: Iterable[Axis]) -> None:
    """Covariates are read before the formulas, so one that is labelled by the terms must have their order."""
    for axis, other in itertools.product(terms, known):
        if other.labels != axis.labels and set(other.labels or ()) == set(axis.labels or ()):
            raise Error(
                "A covariate is labelled by a formula's terms. Put it in their order: "
                f"{quoted(axis.labels or (), 40)}."
            )
