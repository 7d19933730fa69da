"""Point-source population inference from photon counts, with the CPG likelihood in JAX.

The names here, ``plots`` and ``special`` are the public interface. The other modules are private.
Each is imported on first use, so the likelihood alone needs neither astropy nor Matplotlib.
"""

import importlib

from .version import __version__ as __version__

_MODULES = {
    "likelihood.likelihood": ["Likelihood"],
    "likelihood.response": ["Response"],
    "likelihood.banded": ["BandedLikelihood"],
    "likelihood.banded_response": ["BandedResponse"],
    "sources.base": ["SourceCounts"],
    "sources.smooth": ["CustomCounts", "SmoothCounts"],
    "sources.power_law": ["BrokenPowerLaw"],
    "sources.peaked": ["LogNormal", "SingleFlux"],
    "sky.bins": ["Bins"],
    "sky.images": ["FlatBins", "WCSBins"],
    "sky.healpix": ["HealpixBins"],
    "sky.labels": ["LabelBins"],
    "sky.maps": ["Mask", "SkyMap"],
    "sky.template": ["Template"],
    "instrument.instrument": ["Instrument", "Pointing"],
    "instrument.presets": ["fermi_lat", "nustar"],
    "instrument.psf": ["PSF", "CircularPSF", "DeltaPSF", "GaussianPSF", "KingPSF", "RadialPSF"],
    "instrument.shaped": ["FunctionPSF", "ImagePSF"],
    "instrument.varying": ["EllipticalPSF", "GrowingPSF", "OffAxisPSF"],
    "responses.build": ["build_response", "diffuse_map"],
    "responses.averages": ["background_map", "scrambled_map"],
    "responses.nptf": ["psf_correction"],
    "simulation.images": ["Simulation", "simulate"],
    "files.maps": ["read_map", "read_mask", "write_map"],
    "files.events": ["read_events"],
    "files.catalogues": ["SourceList", "read_catalogue"],
    "files.optics": ["read_arf", "read_vignetting"],
    "energy.band": ["Band"],
    "energy.bands": ["Bands"],
    "energy.models": ["FixedSpectrum", "FreeSpectrum", "PowerLawSpectrum"],
    "instrument.banded": ["BandedInstrument"],
    "files.cubes": ["read_cube", "write_cube"],
    "sky.regrid": ["regrid"],
    "files.psfs": ["read_psf"],
    "files.areas": ["read_area"],
    "files.exposures": ["read_exposure", "read_livetime"],
    "files.diffuse": ["read_background", "read_diffuse"],
    "files.spectra": ["read_spectrum"],
    "files.datasets": ["Observation", "read_dataset"],
    "files.masks": ["mask_catalogue", "mask_regions"],
    "files.responses": ["load_response", "save_response"],
    "model.embedding.distribution": ["CPGCounts"],
    "model.embedding.tracing": ["from_numpyro"],
    "model.instrument_errors": ["uncertain_psf"],
    "sources.limited": ["NumberCounts"],
    "fitting.forecast": ["Forecast", "forecast"],
    "fitting.detection.comparison": ["Comparison", "compare"],
    "fitting.results.export": ["latex_table", "parameter_table", "source_count_table"],
    "sources.scaled": ["ScaledCounts"],
    "sky.volume": ["Volume"],
    "inference.priors": ["log_uniform", "uniform", "uniform_angle"],
    "model.components": [
        "Dependent",
        "Interpolated",
        "Mixture",
        "Parameter",
        "Poisson",
        "Population",
        "SharedFlux",
    ],
    "model.model": ["Model", "ModelWarning"],
    "model.posterior": ["Posterior"],
    "model.wrapper": ["LogProbability"],
    "fitting.fit": ["fit"],
    "fitting.own_sampler": ["Reparameterized", "result_from_draws"],
    "fitting.results.result": ["Result"],
    "fitting.checks.profile": ["profile_likelihood"],
    "fitting.calibrate": ["calibrate"],
    "fitting.checks.predictive": [
        "CountHistogram",
        "band_residuals",
        "predictive_histogram",
        "quantile_residuals",
    ],
    "fitting.checks.halves": ["Halves", "compare_halves"],
    "fitting.results.storage": ["load_result", "save_result"],
    "model.fields": ["FunctionField", "GaussianField", "HarmonicField"],
    "model.detections": ["Detections"],
    "model.known": ["KnownSources"],
    "sources.free_form": ["FreeFormCounts"],
    "fitting.detection.significance": ["Significance", "significance"],
    "fitting.detection.limit": ["UpperLimit", "upper_limit"],
    "fitting.detection.injection": ["Injection", "injection_test"],
    "fitting.detection.source_maps": ["SourceMaps", "source_maps", "write_source_maps"],
    "sky.galaxy": ["bulge_volume", "disc_map", "disc_volume", "halo_map", "halo_volume"],
    "config.cache": ["cache_compiled_code"],
    "scenarios": ["Scenario", "load_scenario"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
_SUBMODULES = ["plots", "special"]
__all__ = sorted([*_HOME, *_SUBMODULES])


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in _HOME:
        return getattr(importlib.import_module(f".{_HOME[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
