"""What every trained object shares: its place in xsdba, its stored form and its display."""

import inspect
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import xarray as xr
from xsdba.adjustment import TrainAdjust

from qdm_ext import options
from qdm_ext.cf.variables import Variable
from qdm_ext.io import stored
from qdm_ext.io.opening import open_file
from qdm_ext.io.staging import staged
from qdm_ext.io.writing import as_trained_file, check_ending, write
from qdm_ext.pipeline import xsdba_internals
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.lookup import VARIABLE, variable_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUR_CLASSES: dict[str, type["Trained"]] = {}
_NOTES = ("precipitation", "hist_period", "first_years", "year_days", "hist_calendar", "unseen", "regridded", "outside")


class Trained(TrainAdjust):
    """A trained object whose whole state is `ds`, and whose parameters are plain JSON."""

    ds: xr.Dataset
    declaration: ClassVar[Declaration] = Declaration()
    _hidden_parameters: ClassVar[list[str]] = [*VARIABLE, *_NOTES, "stamping", "tables", "options", "inputs"]
    """Those that its repr leaves out."""
    _required: ClassVar[tuple[str, ...]] = (*VARIABLE, "group", "kind", "seed", "tables")
    """The parameters without which a stored one is not whole."""

    def __init_subclass__(cls, stored: bool = True) -> None:
        is_ours = cls.__module__.startswith("qdm_ext.")
        is_public = is_ours and stored
        if is_public:
            OUR_CLASSES[f"qdm_ext.{cls.__name__}"] = cls
        if "_hidden_parameters" in vars(cls):
            xsdba_internals.hide_from_repr(cls, cls._hidden_parameters)
        if "declaration" in vars(cls) and cls.declaration.references and cls.__doc__:
            references = "\n\n".join(map(str, cls.declaration.references))
            cls.__doc__ = f"{inspect.cleandoc(cls.__doc__)}\n\nReferences\n----------\n{references}\n"
        built_in = next((base.__name__ for base in cls.__mro__ if base in OUR_CLASSES.values()), "")
        cls.declaration = replace(cls.declaration, name=cls.__name__, based_on=built_in, is_built_in=is_public)

    def __reduce__(self) -> tuple[Any, ...]:
        # xsdba pickles the parameters alone, which would send an untrained object to a cluster.
        return _unpickle, (type(self), vars(self))

    @classmethod
    def _path(cls) -> str:
        """Give the name under which the class is stored. It is the public one, so modules remain free to move."""
        public = f"qdm_ext.{cls.__name__}"
        return public if OUR_CLASSES.get(public) is cls else f"{cls.__module__}.{cls.__qualname__}"

    @classmethod
    def _build(cls, ds: xr.Dataset, parameters: dict[str, Any]) -> Self:
        trained = xsdba_internals.as_trained(cls, {**parameters, "tables": [str(name) for name in ds.data_vars]})
        trained.set_dataset(ds.drop_encoding())
        return trained

    @property
    def _variable(self) -> Variable:
        return variable_from(self)

    def set_dataset(self, ds: xr.Dataset) -> None:
        """Make a dataset the trained state.

        Parameters
        ----------
        ds : xarray.Dataset
            The tables. It is not modified: `self.ds` shares its values and has its own attributes.
        """
        self.update(stored.migrated(self.parameters, stored.check_format(ds)))
        lacking = [name for name in self.tables if name not in ds.data_vars]
        if lacking:
            raise ValueError(
                f"This trained adjustment is not whole: it lacks {options.listed(lacking)}. Train it again."
            )
        self.ds = ds.assign_attrs(
            {
                "group": self.group.name,
                "group_window": self.group.window,
                "adj_params": str(self),
                stored.ATTRIBUTE: stored.describe(self._path(), self.parameters),
                stored.FORMAT_ATTRIBUTE: stored.FORMAT,
            }
        )

    @classmethod
    def from_dataset(cls, ds: xr.Dataset, **functions: Any) -> Self:
        """Restore a trained object from its `ds`, running nothing that the dataset names.

        Parameters
        ----------
        ds : xarray.Dataset
            The `ds` of a trained object, in memory or lazy.
        **functions
            `transfun`, for a `PTF` that was trained with a custom function.

        Returns
        -------
        The trained object.
        """
        path, parameters = stored.read_description(ds)
        stored_class = cls._class_at(path)
        parameters = stored.migrated(parameters, stored.check_format(ds))
        lacking = [name for name in stored_class._required if name not in parameters]
        if lacking or stored.FORMAT_ATTRIBUTE not in ds.attrs:
            what = options.listed(lacking or [stored.FORMAT_ATTRIBUTE])
            raise ValueError(f"This trained adjustment is not whole: it lacks {what}. Train it again.")
        options.check_option_names(
            functions, options.keywords(stored_class._restore), f"restoring {stored_class.__name__}"
        )

        trained = xsdba_internals.as_trained(stored_class, parameters)
        try:
            trained.set_dataset(ds)
        except (TypeError, AttributeError) as error:
            raise ValueError(f"This trained adjustment has damaged parameters ({error}). Train it again.") from None
        trained._restore(**functions)
        return trained

    @classmethod
    def _class_at(cls, path: str) -> type[Self]:
        """Find the class that a file names, without importing anything: this one, or a built-in subclass of it."""
        if path == cls._path() and cls is not Trained:
            return cls
        built_in = OUR_CLASSES.get(path)
        if built_in is None:
            raise ValueError(
                f"This is not a trained adjustment of qdm-ext: it names the class {path!r}. "
                f"Only these are restored: {options.listed(OUR_CLASSES)}."
            )
        if not issubclass(built_in, cls):
            raise ValueError(f"This dataset holds a {built_in.__name__}, not a {cls.__name__}. Use qdm_ext.load.")
        return built_in

    def _restore(self) -> None:
        """Check the parameters that came from a file, and take what a file cannot hold."""

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write the trained state, whole or not at all. `qdm_ext.load` opens it.

        Parameters
        ----------
        path : str or path-like
            A NetCDF file, or a Zarr store if it ends in ``.zarr``.
        overwrite : bool, default True
            Whether an existing file may be replaced, as ``to_netcdf`` would.
        """
        target = Path(path).expanduser()
        check_ending(target, tables=False)
        if target.exists() and not options.flag("overwrite", overwrite):
            raise ValueError(f"'{target}' exists. Choose another name, or pass overwrite=True.")
        with staged(target, [], overwrite) as draft:
            write(as_trained_file(self.ds), draft)

    def plot(
        self, kind: Literal["curves", "map"] = "curves", *, quantile: float | None = None, ax: Any = None, **cell: Any
    ) -> "Figure":
        """Draw what was learned.

        Parameters
        ----------
        kind : {"curves", "map"}
            One cell's curve for each group, or a map of the factor by which the method changes the mean.
        quantile : float, optional
            Map the factor of this quantile instead, such as 0.99.
        ax : matplotlib.axes.Axes, optional
            Draw there, and not in a new figure.
        **cell
            The cell to draw, by label or position: ``station="Amos"``, or ``lat=46, lon=8``. A point outside the grid
            is refused. Dimensions that are left out take their first trained cell, which the title names.
            ``month=7`` shows one month alone, as ``season="JJA"`` does one group.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qdm_ext.plotting.trained import plot_trained

        return plot_trained(self, kind, quantile, ax, cell)

    def _curves(self, ds: xr.Dataset) -> Any:
        """Give the `plotting.trained.Curves` of one cell's tables."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from qdm_ext.plotting.trained import summary_html

        return summary_html(self)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(repr(self))  # IPython would print a mapping's every item.


xsdba_internals.hide_from_repr(Trained, Trained._hidden_parameters)


def _unpickle(cls: type[Trained], state: dict[str, Any]) -> Trained:
    trained = cls.__new__(cls)
    trained.__dict__.update(state, data=dict(state["data"]))
    return trained


def load(path: str | os.PathLike[str], *, chunks: Any = None, **functions: Any) -> Trained:
    """Open a trained adjustment that was saved with ``adj.save``, ``adj.ds.to_netcdf`` or ``adj.ds.to_zarr``.

    Only the classes of this package are restored, and nothing that the file names is run.

    Parameters
    ----------
    path : str or path-like
        A NetCDF file or a Zarr store.
    chunks : dict or "auto", optional
        Open the tables lazily with these dask chunks (``{}`` for the file's own). By default they are read whole.
    **functions
        `transfun`, for a `PTF` that was trained with a custom function.

    Returns
    -------
    The trained object, of the class that was saved.
    """
    ds = open_file(path, chunks)
    try:
        trained = Trained.from_dataset(ds.drop_encoding(), **functions)
        if chunks is None:
            trained.ds.load()
    except (ValueError, OSError, RuntimeError) as error:
        ds.close()
        raise ValueError(f"'{os.fspath(path)}' cannot be loaded. {error}") from None
    if chunks is None:
        ds.close()
    return trained
