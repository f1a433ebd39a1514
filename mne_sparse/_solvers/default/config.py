"""Every tuned number of the default method.

*Measured* names the script in ``benchmarks/`` on which a value was chosen, *assumed* is a prior
belief, and a *budget* trades accuracy for time. ``benchmarks/mechanisms.py`` switches parts off.
"""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Config:
    """Lengths are in metres. An energy is a sum of squares, in units of the noise's variance."""

    # The user's options; see ``robust_l0``.
    alpha: float = 1.0
    head_error: float = 0.0
    use_normals: bool = True
    extent: bool = True
    max_iter: int = 100

    # The prior over sources.
    #: The odds of one more source. Measured: arena.py, trust.py.
    one_more: float = 0.2
    #: The nats that each unit of ``alpha`` above 1 adds: about the log prior of a place and time.
    source_cost: float = 10.0
    #: No source has less, as it could not be told from none. Measured: arena.py.
    least_energy: float = 20.0
    #: The scale of a source's log energy about the typical one. Assumed.
    energy_width: float = 1.2
    #: 0: deep and shallow sources have like moments; 1: like fields. Measured: arena.py, epochs.py.
    depth: float = 0.4
    #: Geodesic radii of the discs, equally likely; and their centres' spacing, by radius. Budget.
    radii: tuple[float, ...] = (0.008, 0.012, 0.017, 0.023, 0.030, 0.037, 0.045)
    disc_spacing: float = 0.28
    #: The share of discs, and the odds of widespread activity against a focal source. Measured:
    #: epochs.py, ordinary.py. A study's own log odds of either differ by ``kind_spread``.
    disc_share: float = 0.5
    widespread_odds: float = 0.04
    kind_spread: float = 2.5
    #: The usual peak variance of a burst of background activity, by the noise's; the spread of its
    #: logarithm; and the bursts' share of a response's sources. Measured: noise_only.py.
    burst_variance: float = 8.0
    burst_spread: float = 0.6
    burst_share: float = 0.2
    #: The share of discs in a rhythm, which takes much cortex. Measured: rhythms.py.
    rhythm_disc_share: float = 0.7
    #: A disc's moment across its mean normal, by that along it. Measured: epochs.py.
    disc_freedom: float = 0.1
    #: The share of mirrored pairs, and the correlation of their moments. Measured: real.py.
    pair_share: float = 0.1
    pair_correlation: float = 0.85
    #: Radians by which a dipole may be off the normals; the share that ignore them. Assumed.
    normal_error: float = 0.12
    free_share: float = 0.2
    #: Of a location on the medial wall, against one on the cortex. Assumed.
    medial_share: float = 0.05
    #: Of an artefact of the eyes, or of any bad channel, against any source. Assumed.
    artefact_share: float = 0.003
    #: The same where there are trials, which show a noisy channel and the eyes' bursts. Assumed.
    channel_share_in_trials: float = 1e-5
    eye_share_in_trials: float = 1e-15
    #: Of each deep structure; and of heart or neck, which seldom follow a stimulus and whose fields
    #: resemble the brainstem's. Measured: real.py.
    deep_share: float = 0.002
    outside_share: float = 1e-8
    #: Of a channel with under ``silence`` of the usual power. Assumed.
    silent_share: float = 0.1
    silence: float = 0.05
    #: The error of the eyes' fields, and how many times that the data may suggest. Assumed.
    ocular_error: float = 0.12
    ocular_reach: float = 4.0
    #: Trials show the eyes if they have this kurtosis and a field so alike. Measured: epochs.py.
    burst_kurtosis: float = 4.5
    ocular_likeness: float = 0.87

    # A field's own error, by its size: of each sensor, and of diffuse cortex. A smaller moment
    # with a larger waveform widens it. Measured: arena.py, epochs.py.
    sensor_error: float = 0.015
    brain_error: float = 0.02
    #: The spread of the logarithm of a head's own factor on the variance of those. Assumed.
    error_spread: float = 0.75
    #: The θ of ``sharpening`` for a skull conductivity that is wrong twofold. Measured: arena.py.
    skull_error: float = 0.055
    #: How much of that differs between the sources of one head. Measured: arena.py.
    skull_spread: float = 0.35
    #: The share of each sensor's amplitude that a rhythm's whitener adds. Measured: rhythms.py.
    band_loading: float = 0.05

    # On a template. The values between follow ``head_error``, and the fields' errors go on growing
    # with it. Measured: template.py, trust.py.
    #: The share of a template's displacement that the fields' error does not already give.
    displacement_share: float = 0.8
    #: The ``head_error`` from which they hold in full, and that up to which normals are used.
    template_error: float = 0.005
    normals_error: float = 0.003
    template_sensor_error: float = 0.04
    template_brain_error: float = 0.1
    #: What the measured errors of the fields and places leave of the skull's.
    template_skull_error: float = 0.025
    template_band_loading: float = 0.2
    template_pair_share: float = 0.25
    #: Without the folds, one deep dipole passes for a pair, and is seldom the truth.
    template_medial_share: float = 1e-3
    #: Without the folds, only discs above this radius count, and their moments are freer.
    template_radius: float = 0.015
    template_freedom: float = 0.4

    # The noise.
    #: A source's variance one octave above its own. Assumed.
    roll_off: float = 0.1
    #: The scale of the log variance by which a column may exceed the measured noise. Measured:
    #: ordinary.py.
    misfit_spread: float = 0.1
    #: The level of the sign-flip test. Budget: under 5%, with room for unlike trials.
    false_alarms: float = 0.03

    # The sampler. All are budgets.
    #: The chains that run first, and the most that run until each confidence is so precise.
    n_chains: int = 8
    most_chains: int = 128
    precision: float = 0.05
    #: The share of the sweeps that are dropped, the share of those that cool, and the draws kept.
    burn: float = 0.5
    cooling: float = 0.7
    n_draws: int = 25
    #: The share of the dropped sweeps that have no widespread activity. Measured: arena.py.
    focal_share: float = 0.4
    #: While hot: the strongest energy, the added log odds of a source, and the jumps in a sweep.
    hot_energy: float = 500.0
    hot_odds: float = 2.0
    hot_jumps: int = 3
    #: In a sweep: births or deaths, and steps in a source's place.
    n_jumps: int = 1
    n_steps: int = 25
    n_fixed_steps: int = 60
    most_sources: int = 24
    most_rank: int = 80
    #: The size of the cubes between which a source steps.
    cell: float = 0.008

    # From draws to rows. Measured: trust.py, arena.py.
    #: The energy from which a source of a draw is active.
    least_visible: float = 8.0
    #: The distance that ``confidence`` is about, and the least overlap in time.
    near: float = 0.02
    least_overlap: float = 0.6
    #: Sources so near that overlap this much are one row. Time is resolved to so many seconds.
    same_time: float = 0.9
    resolution: float = 0.02
    #: The distance that no overlap in time counts for, and that within which a row gathers.
    time_weight: float = 0.15
    row_reach: float = 0.05
    #: A focal row needs this share of the draws, and a widespread one this share of the variance.
    least_share: float = 0.4
    least_variance: float = 0.04
    #: The steps that concentrate a widespread row's map. Measured: epochs.py.
    map_passes: int = 4
    #: If so many draws have any source, the best row is given whatever its confidence.
    evident_share: float = 0.9
    #: A row is a patch if this share of the draws exceed a radius; it is cut at ``outline``.
    patch_share: float = 0.55
    patch_radius: float = 0.011
    outline: float = 0.15
    #: Discs above this radius must be ruled out for a size of 0; above that, a patch is a region.
    point_radius: float = 0.015
    region_radius: float = 0.025
    #: The moments are fitted with this share of the variance as their ridge. Measured: ordinary.py.
    moment_ridge: float = 1.0
    #: A bad channel's own signal has this share of a usual channel's size. Measured: real.py.
    bad_size: float = 0.7
    #: The radius: a quantile of the draws, any head's error, and a share of the row's size.
    radius_quantile: float = 0.95
    own_head_error: float = 0.0013
    outline_error: float = 0.15

    # Time courses. Measured: epochs.py.
    #: A burst of activity reaches this squared z-score somewhere.
    burst_score: float = 12.0
    #: A source is active above this squared z-score, but not below this share of its peak's.
    active_score: float = 4.0
    ringing: float = 2e-3
    #: One whose peak is below this score is also active above this share of its variance.
    weak_score: float = 100.0
    active_envelope: float = 0.04
    #: What a source's variance is multiplied by while it is active, and outside that time.
    course_slack: tuple[float, float] = (4.0, 0.08)

    def focal(self) -> "Config":
        """Leave out widespread activity, for a caller that wants dipoles."""
        return replace(self, widespread_odds=1e-300, least_variance=np.inf)

    def on_head(
        self,
        displacement: float,
        *,
        alpha: float | str = "auto",
        head_error: float | str = "auto",
        use_normals: bool | str = "auto",
        extent: bool = True,
        max_iter: int = 100,
    ) -> "Config":
        """Take in the user's options. A head that displaces sources also errs in their fields."""
        if isinstance(head_error, str):
            head_error = self.displacement_share * displacement
        if isinstance(use_normals, str):
            use_normals = head_error < self.normals_error
        size = head_error / self.template_error
        share = min(size, 1.0)

        def between(own: float, template: float, share: float = share) -> float:
            return own + share * (template - own)

        return replace(
            self,
            alpha=1.0 if isinstance(alpha, str) else alpha,
            head_error=head_error,
            use_normals=bool(use_normals),
            extent=extent,
            max_iter=max_iter,
            sensor_error=between(self.sensor_error, self.template_sensor_error, size),
            brain_error=between(self.brain_error, self.template_brain_error, size),
            skull_error=between(self.skull_error, self.template_skull_error),
            band_loading=between(self.band_loading, self.template_band_loading),
            pair_share=between(self.pair_share, self.template_pair_share),
            medial_share=self.medial_share ** (1 - share) * self.template_medial_share**share,
        )


CONFIG = Config()
