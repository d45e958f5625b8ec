"""The table of methods, and the rule behind `method="auto"`."""

from bvsjax.errors import InputError, unknown
from bvsjax.kernels._oda.forms import suits_latent_normals
from bvsjax.methods import uncompiled
from bvsjax.methods.enumerating import Exact, Screen
from bvsjax.methods.imputing import Imputing
from bvsjax.methods.method import Job, Method, Outcome
from bvsjax.methods.sampling import MC3, ODA, Geweke, Gibbs, Informed, Jump, KuoMallick, Metropolis
from bvsjax.runtime.watch import Watch

_KINDS = (
    Exact,
    Informed,
    Gibbs,
    Metropolis,
    ODA,
    Jump,
    Geweke,
    KuoMallick,
    MC3,
    Screen,
)
METHODS: dict[str, type[Method]] = {kind.name: kind for kind in _KINDS}

# A longer enumeration has to be asked for by name.
_MOST_UNASKED_HOURS = 1


class _Attempt(Exact):
    """An enumeration that hands over to a sampler if its importance weights fail."""

    def __init__(self, sampler: Method) -> None:
        self._sampler = sampler

    def __repr__(self) -> str:
        """A checkpoint knows it as the sampler, whose work it can then take up."""
        return repr(self._sampler)

    def _run(self, job: Job, watch: Watch) -> Outcome:
        if watch.layout("chains") is None:
            outcome = super()._run(job, watch)
            if not outcome.diagnostics.problems or watch.halt:
                return outcome
        return self._sampler._run(job, watch)._replace(method=self._sampler)


def resolve(method: object) -> Method | None:
    """Return the options for a method's name, or those given, or None for `"auto"`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise unknown("method", method, ("auto", *METHODS))
    return None if method == "auto" else METHODS[method]()


def choose(method: Method | None, job: Job, as_released: bool = False) -> Method:
    """Return the method asked for if it can do the job, or with None, the quickest that can.

    `as_released` goes by the rule under which checkpoints up to format 3 were begun.
    """
    if job.problem.holes is not None:
        return Imputing.choose(method, job)
    if method is None:
        return _quickest(job, as_released)
    if reason := method._objection(job):
        raise InputError(f"method={method.name!r} cannot be used: {reason}. {_instead(job)}")
    return method


def _quickest(job: Job, as_released: bool) -> Method:
    exact, sampler, settings = Exact(), _best_sampler(job, as_released), job.settings
    if against_sampler := sampler._objection(job):
        if against_exact := exact._objection(job, _MOST_UNASKED_HOURS):
            raise InputError(
                f"No method suits this problem. 'exact' does not, as {against_exact}. "
                f"{sampler.name!r} does not, as {against_sampler}. {_instead(job)}"
            )
        return exact
    # These are seconds of one core: a sampler compiles, and then works to meet the tolerance.
    sampling = 8 + (1 + job.problem.num_columns / 100) * (0.005 / settings.tolerance) ** 2
    patience = (kind := exact._kind(job.problem)).patience(job, sampling)
    if isinstance(sampler, Jump) and uncompiled.allowed(job.problem, job.hardware):
        patience -= 10 * (not as_released)
    patience = patience if job.resumable else min(patience, settings.max_time or patience)
    if patience <= 0 or settings.describes_chains or exact._objection(job, _MOST_UNASKED_HOURS):
        return sampler
    if kind.seconds(job) > patience:
        return sampler
    return _Attempt(sampler) if kind.may_fail else exact


def _best_sampler(job: Job, as_released: bool = False) -> Method:
    problem = job.problem
    if problem.evidence == "expected":
        return MC3(form="collapsed")
    if problem.observed is None:
        return Informed() if problem.conjugate else ODA(form="interleaved")
    if suits_latent_normals(problem, as_released):
        return ODA()
    return KuoMallick() if problem.slab.covaries else Jump()


def _instead(job: Job) -> str:
    able = [name for name, method in METHODS.items() if not method()._objection(job)]
    if not able:
        return "Use another prior, or fewer restrictions on the models."
    named = [f"method={name!r}" + " (approximate)" * (name == "screen") for name in able]
    return f"Use {' or '.join(named)}."
