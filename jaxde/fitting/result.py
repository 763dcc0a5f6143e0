"""What `fit` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxde.common.checks import check_choice
from jaxde.common.types import PathLike, PyTree
from jaxde.fitting import archive, prediction
from jaxde.fitting.fields import FLAGS, Fields, standard_errors
from jaxde.fitting.misfit import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.figure import Figure


class Fit(Fields):
    """The outcome of `jaxde.fit`, in NumPy. Every field has the leading shape of `y`.

    Attributes:
        params, stderr: the parameters and their standard errors, in the structure of the bounds
            and in the user's units. The errors of a flagged fit are NaN.
        covariance: of the parameters, in the order of `names`.
        chi2: the sum of the squared residuals, each divided by its `sigma`.
        dof, reduced_chi2: the numbers fitted less the free parameters, and `chi2 / dof`.
        r_squared: the share of the weighted squares around the mean that the model explains.
        aic: Akaike's criterion, for comparing models of the same data. Lower is better.
        loss: what was minimized. For least squares it is `chi2`.
        residuals: `y` less the model, in the form of `y`; NaN at a point that was left out.
        nfev: the evaluations of the model.
        flags: a dict of `too_few_points`, `at_bound`, `unidentifiable` and `unconfirmed`.
        ok: true where no flag is set.
        config: the settings and versions.
    """

    def predict(self, x: PyTree, *, model: Model | None = None) -> np.ndarray:
        """Each fit's model at `x`, in an array of the shape `(..., points)`.

        Args:
            x: predictors for all fits, or with the fits' leading shape for each its own.
            model: for a fit that was loaded from a file, which does not hold the model.
        """
        if (model := model or self._model) is None:
            raise ValueError("A saved fit does not hold its model. Pass it: predict(x, model=...).")
        return prediction.predict(self, model, x)

    def to_frame(self) -> "pd.DataFrame":
        """One row a fit, under the user's labels: parameters, errors, statistics and flags."""
        from jaxde.fitting import frames

        return frames.to_frame(self)

    def to_xarray(self) -> "xarray.Dataset":
        """The columns of `to_frame` and the covariance, over the leading dimensions of `y`.

        It needs the `xarray` package.
        """
        from jaxde.fitting import frames

        return frames.to_xarray(self)

    def plot(
        self, kind: str | None = None, *, fits: Sequence | None = None, model: Model | None = None
    ) -> "Figure":
        """A matplotlib figure. It needs the `plot` extra.

        Args:
            kind: `"curves"` shows data, fit, confidence band and residuals: of many fits, three
                typical ones and the three worst. `"maps"` shows each parameter over two leading
                axes, and is the default where there are two.
            fits: the curves to show, by their labels in `to_frame().index`.
            model: as in `predict`. Without it, a loaded fit is drawn with no band.
        """
        kind = kind or ("maps" if len(self._curves.axes) == 2 and fits is None else "curves")
        check_choice("kind", kind, ("curves", "maps"))
        try:
            from jaxde.fitting import frames, plots
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install 'jaxde[plot]'") from error
        if kind == "maps":
            return plots.maps(self)
        chosen = None if fits is None else frames.index(self).get_indexer_for(list(fits)).tolist()
        if chosen is not None and min(chosen, default=-1) < 0:
            raise ValueError(f"fits must be a list of labels from to_frame().index, not {fits!r}.")
        return plots.curves(self, model or self._model, chosen)

    def save(self, path: PathLike) -> None:
        """Write one `.npz` file, with the data, at exactly `path`. `jaxde.load` reads it."""
        archive.save(self, path)

    def __repr__(self) -> str:
        raised = {name: int(np.sum(self.flags[name])) for name in FLAGS}
        x, errors = self._columns["x"], standard_errors(self._columns, self._layout)
        width = max(map(len, [*self.names, "reduced_chi2"]))
        if not self._curves.axes:
            lines = [f"jaxde.Fit ({', '.join(n for n in FLAGS if raised[n]) or 'ok'})"]
            rows = zip(self.names, x[0], errors[0], strict=True)
            lines += [f"{name:>{width}}: {value:.8g} ± {error:.3g}" for name, value, error in rows]
            shown = ("reduced_chi2", "r_squared", "dof")
            return "\n".join(lines + [f"{n:>{width}}: {getattr(self, n):.6g}" for n in shown])
        counts = "".join(f", {count:,} {name}" for name, count in raised.items() if count)
        lines = [f"jaxde.Fit (shape {self._curves.shape}: {np.sum(self.ok):,} ok{counts})"]
        if (ok := np.ravel(self.ok)).any():
            lines.append(
                f"{'':>{width}} {'5%':>11} {'median':>11} {'95%':>11} {'median error':>13}"
            )
            spans = np.quantile(x[ok], [0.05, 0.5, 0.95], axis=0).T
            for name, span, error in zip(self.names, spans, np.median(errors[ok], 0), strict=True):
                lines.append(f"{name:>{width}}{''.join(f' {v:11.5g}' for v in span)} {error:13.3g}")
        return "\n".join(lines)
