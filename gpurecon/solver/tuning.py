"""The constants that set the priors' strength and the iteration's pace, with their units and trade-offs.

n is the noise that one sweep over the subsets adds to a voxel, and c the contrast-to-noise ratio over that of
the paper's protocol. docs/method.md gives the scans that they were chosen on. The thresholds by which a
fault is recognised are named in the module that looks for it.
"""

from typing import Final

# These shape the iteration and are in no method's settings. Stored methods replay only while they stay as
# they are, so another value needs a row in revisions.py.
MODEL_ERROR: Final = 0.004  # of the signal, the least noise of a ray; less leaves pixel-model streaks
SUBSET_OVERSHOOT: Final = 1.5  # a subset's curvature over the step's; at 2 the iteration diverges
LEAST_CURVATURE: Final = 1e-4  # of a typical voxel's; bounds the step where few rays pass
LEAST_CONE_CURVATURE: Final = 0.05  # the same in a cone; with less, slices outside the beam oscillate
WELL_SEEN: Final = 0.25  # the curvature above that from which a cone's voxel gets all the momentum
GRAZED_SHARE: Final = 0.25  # of the most weight in a voxel's column; with less, its residual counts less
MOMENTUM: Final = 0.85  # more converges sooner, and amplifies the subsets' noise
TV_STEPS: Final = 8  # on TV's dual, which starts warm; more cost time and change little
MINOR_COMPONENT_WEIGHT: Final = 1.1  # times the principal one's; more costs an agent's contrast
PRINCIPAL_TV_WEIGHT: Final = {1: 0.45, 3: 0.78, 8: 0.88}  # n, by channels; more is smoother
ERROR_GAIN: Final = 1.128  # MOMP's final residual over ε; the paper's authors' value
ROBUST_POWER: Final = 0.5  # how fast a patch's pull falls with its misfit; less blurs strong edges
PRINCIPAL_ROBUST_POWER: Final = 0.62  # the same on the principal component; more leaves edges noisy
PRINCIPAL_EDGE: Final = 2.5  # n, the step in the principal component that guides; less lets noise guide
WEAK_EDGE: Final = 0.22  # n, the same in a weak one; less keeps more of a faint agent, and more noise
MATERIALS_EDGE: Final = 0.5  # n, in its place for maps, where a speck of noise reads as an agent
LEAST_WEAK_NOISE: Final = 0.05  # n, for maps; with less, edges of agents leave streaks in them
WEAK_BLUR: Final = 1.3  # pixels, of the weak components before they guide; less lets their noise feed itself
GUIDE_BLUR: Final = 0.5  # pixels, of the structure tensor; more widens the noisy band along edges
FAINTEST_GUIDE: Final = 3.5  # a weaker edge hardly guides; less lets specks of noise pass for an agent
LONGEST_GUIDE: Final = 12.0  # the most that an edge divides TV's weight by; less shrinks small inserts
WEAK_MOMENTUM: Final = 0.8  # less takes longer to restore a small insert
OUTLIER_SCORE: Final = 5.0  # standard deviations, beyond which a reading loses its weight; less rejects noise
LEAST_HARM: Final = 0.02  # of the noise's variance; outliers that add less are not worth more iterations
OUTLIER_ROUNDS: Final = 3  # with many iterations after them; a strong outlier hides weak ones for a round
OUTLIER_ITERATIONS: Final = 15  # after readings were rejected; fewer leave their streaks
SCREENING_ROUNDS: Final = 10  # at most, with those that renew the cells' gains
LEAST_GAIN_CHANGE: Final = 0.1  # of the variance of a cell's mean; less runs longer
FLUX_SCORE: Final = 4.0  # the views' squared mean residuals over their noise, above which each gets a gain
LEAST_FLUX_ERROR: Final = 0.002  # in line integrals; counts as noise there
GAIN_ITERATIONS: Final = 2  # after each renewal of the gains
OUTER_STIFFNESS: Final = 0.3  # of the prior outside the field of view; more spreads a wide object out
SART_START_CUTOFF: Final = 0.25  # of the grid's Nyquist frequency, in a cone; more keeps FDK's streaks
SART_LEAST_RAY: Final = 1 / 8  # of the grid's side; shorter rays would amplify their noise
SART_LEAST_COVERAGE: Final = 0.05  # of the best-seen voxel's; bounds the step in the corners
VIEWS_IN_PART: Final = 4  # of a subset; with fewer, steps overshoot behind bone
CONE_VIEWS_IN_PART: Final = 3  # the same in a cone, whose prior also averages along z
PART_SIGNAL: Final = 80.0  # the least signal-to-noise of a part's rays through a voxel; less leaves noise
COARSEST_SIDE: Final = 48  # pixels
COARSE_ITERATIONS: Final = 10  # on each coarser grid; more change nothing
HEAD_START: Final = 4  # iterations of momentum that a start from a coarser image is credited with
FOCUS_EDGE: Final = 6.0  # n for each pixel, the slope that doubles a voxel's step; less sharpens noise too
FOCUS_BLUR: Final = 1.2  # pixels, of that slope; less misses the edge's flanks
MOST_FOCUS: Final = 12.0  # more slows the rest of the image
DIVERGING_MISFIT: Final = 1.5  # times the least so far; less takes the parts' noise for divergence
FIRST_RISE: Final = 10.0  # times that at the first look; less takes a strong prior for divergence
SHRINKING_STEPS: Final = 0.8  # of the change at the last look, under which a run is still converging
CIRCLING_SPEED: Final = 1.5  # times the change of a settled start, above which its long steps must shrink
UNSETTLED_SPEED: Final = 4.0  # the same, above which a start that ran to its limit draws a warning
SAFE_ITERATIONS: Final = 16  # at least, once the start has fallen back to safe steps; fewer leave streaks
RESTORED_BLUR: Final = 1.35  # pixels, of the residual that is put back; less keeps smaller lesions, and noise
RESTORED_BLUR_ALONG_Z: Final = 0.7  # pixels; less than across, as it costs a small ball the same again
SPECTRAL_BLUR: Final = 1.75  # pixels more, for a change of spectrum, whose noise the maps amplify
SPECTRAL_BLUR_ALONG_Z: Final = 1.0
SPECTRAL_SHARE: Final = 0.3  # of that change which is put back; more reads a faint agent higher, and noise
MATERIALS_SPECTRAL_SHARE: Final = 0.21  # in its place for maps, where blurred bins amplify it further
VOLUME_SPECTRAL_GAIN: Final = 2.0  # times those in a volume, where the blur along z halves the noise

# These shape a start that is made in passes. A cap is a frequency in cycles for each pixel, and s is the
# noise of a round's target.
MANY_VIEWS: Final = 0.135  # the cap from which FBP is nearly the inverse: 0.85 views for each pixel across
LEAST_WORK_FOR_PASSES: Final = 2**25  # voxels times views
FINEST_PIXEL: Final = 0.7  # cells; finer ones leave too much to the prior for a few rounds
HIGHEST_CAP: Final = 0.3  # more weighs the noisiest frequencies most, which costs at a low dose
ROUNDS_AT_CAP: Final = 0.1  # over the cap squared, with few views; fewer leave streaks
MOST_ROUNDS: Final = 40  # that the views alone call for
FURTHER_ROUNDS: Final = 4  # at most, while the image still moves
ROUND_SETTLED: Final = 0.09  # s, the RMS change of a round; less runs longer at a high dose
ROUND_TV_WEIGHT: Final = 1.0  # s; more is smoother
PIXEL_ERROR_WEIGHT: Final = 1.5  # times that, added where the pixels' error is all; less leaves fine streaks
ROUND_MATERIALS_WEIGHT: Final = 0.6  # times the weak components' weight, for maps; more lowers small inserts
STREAKLESS_CAP: Final = 0.2  # below it the first image's TV grows; less leaves streaks for the rounds
TRUSTED_WEIGHT: Final = 0.8  # of a typical ray's, below which a ray counts less; more converges later
HELIX_STEP: Final = 0.7  # of a circle's; with more, directions that are measured three times diverge
HELIX_ROUNDS: Final = 12  # at least, as its first image is no FBP
GROWING_CHANGE: Final = 1.3  # times the least so far; less takes the momentum for divergence
SHORTER_STEP: Final = 0.7  # after that
SCREENINGS: Final = 3  # at most; only outliers call for another
LEAST_SPREAD: Final = 0.1  # of a usual voxel's noise; keeps some prior where no ray passes
LONGEST_CHORD: Final = 110.0  # pixels, in the priors' unit n
FOOTPRINT_NOISE: Final = 0.81  # what the footprints leave of white noise, which n does not count

# These fill in settings that were left as None.
SUBSETS: Final = 10  # the paper's; more converge sooner and end noisier
VIEWS_IN_SUBSET: Final = 4  # at least; fewer make a subset a poor estimate of the gradient
REFERENCE_CONTRAST: Final = 55.0  # contrast-to-noise of the paper's protocol at 80 views, where c = 1
LEAST_CONTRAST: Final = 0.02  # c; keeps the thresholds of a blank scan above zero
TV_WEIGHT: Final = 0.7  # n; more is smoother
LOW_RANK_TV_WEIGHT: Final = 0.45  # n; less than TV's, as the nuclear norm removes noise too
RANK_WEIGHT: Final = 0.3  # n; more shrinks weak spectral components
TDL_TV_WEIGHT: Final = 0.15  # n; more is smoother
TOLERANCE: Final = 0.85  # n·c^TOLERANCE_POWER; more takes fewer atoms, and loses texture and faint lesions
TOLERANCE_POWER: Final = 0.15
EDGE_HEIGHT: Final = 0.52  # n·c^EDGE_POWER, the root of λ*; more flattens weak edges
EDGE_POWER: Final = 0.25
DICTIONARY_WEIGHT: Final = 2.7  # η; more follows the patches and less the data
SMOOTHING_WEIGHT: Final = 3.0  # σ for each voxel of a patch; more follows the ℓ0-smoothed image
PRINCIPAL_EDGE_HEIGHT: Final = 2.0  # these four replace the above on one component; more erases faint lesions
PRINCIPAL_DICTIONARY_WEIGHT: Final = 6.0
PRINCIPAL_SMOOTHING_WEIGHT: Final = 2.0
PRINCIPAL_SPARSITY: Final = 10
ANCHOR_WEIGHT: Final = 0.6  # against the data's 1; more converges sooner, and stays nearer the start
GUIDED_WEIGHT: Final = 2.95  # times PRINCIPAL_TV_WEIGHT, for the weak components; more lowers small inserts
MATERIALS_WEIGHT: Final = 1.6  # times that, for maps, which amplify the weak ones; less leaves false specks
VOLUME_MATERIALS_WEIGHT: Final = 0.6  # in its place where TV also acts along z; more shrinks small balls
PATCH: Final = 6  # pixels across; larger is slower and no better
PATCH_DEPTH: Final = 4  # slices in a volume's patch; more is slower and no better
ATOMS: Final = 512  # more are slower and no better
SPARSITY: Final = 6  # atoms for a patch of up to PATCH; more code noise too
LARGE_PATCH_SPARSITY: Final = 12
STRIDE: Final = 2  # pixels between patches; 1 costs four times the coding for the same error
TRAINING_SPARSITY: Final = 3
TRAINING_PASSES: Final = 5
TRAINING_EXAMPLES: Final = 6000  # patches, at least
VOLUME_EXAMPLES: Final = 10_000  # patches, in a volume
PIXELS_FOR_EXAMPLE: Final = 25  # larger images give one example for so many pixels

# These end a run whose `iterations` is None.
SART_ITERATIONS: Final = 20
TV_ITERATIONS: Final = 100  # at most
TRUNCATED_ITERATIONS: Final = 20  # at most, for a wide object; with more its level drifts from the start's
TV_SETTLED: Final = 0.07  # n·√c, the RMS change of an iteration; less runs longer
FOCUSED_SETTLED: Final = 3.0  # times that where edges take long steps; less gains nothing
LEAST_SAMPLING: Final = 0.4  # scales that down for few views, which converge slowly
DICTIONARY_ITERATIONS: Final = 40  # at most
DICTIONARY_STALLED: Final = 0.8  # the change over that of five iterations before; patches never quite settle

# A finished run draws a warning if its residual passes both of these.
WORST_FIT: Final = 1.8  # times the noise; sound scans stay under it
WORST_UNEXPLAINED: Final = 0.012  # of the signal, beyond the noise; beam hardening of a body stays under it
