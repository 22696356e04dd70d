"""A node's dialogue with the coordinator in solves, however late, often or out of order the steps arrive."""

from fognode.model.profile import Profile
from fognode.solver.sealed.role import SealedRole
from fognode.solver.sealed.trust import Distrust
from fognode.solver.standard import StandardRole
from protocol.codec import Refused
from protocol.keys import KeyPair
from protocol.messages import Ask, Complaint, Post, Relay, Reply, Share


class Participant:
    """A node as a party to solves: it begins a role for each, and hands that role its steps in order.

    No step is worked twice: a repeat gets the same answer, so no nonce or mask is ever reused.
    """

    def __init__(self, keys: KeyPair) -> None:
        self._keys = keys
        self._newest: dict[int, int] = {}  # the last solve begun in each epoch
        self._standard: StandardRole | None = None
        self._sealed: dict[tuple[int, int], SealedRole] = {}  # the last three, as a plan may come late
        self._last: Reply | Post | Complaint | None = None

    def answer(self, question: Ask | Relay, profile: Profile) -> Reply | Post | Complaint | None:
        """The answer, or None if the question is stale. Raises Refused if it is wrong."""
        if isinstance(question, Relay) != (profile.privacy == "sealed"):
            raise Refused(
                "privacy", f"this node is set to {profile.privacy} privacy and the coordinator is not"
            )
        last, solve = self._last, (question.epoch, question.solve)
        if last is not None and solve == (last.epoch, last.solve):
            if question.step == last.step:
                return last
            if question.step != last.step + 1 or isinstance(last, Complaint):
                return None
        elif question.step == 0 and question.solve > self._newest.get(question.epoch, 0):
            self._newest[question.epoch] = question.solve
        else:
            return None
        try:
            self._last = self._work(question, profile)
        except Distrust as distrust:
            self._last = Complaint(
                session=question.session,
                epoch=solve[0],
                solve=solve[1],
                step=question.step,
                about=distrust.about,
            )
            raise
        return self._last

    @property
    def complaint(self) -> Complaint | None:
        return self._last if isinstance(self._last, Complaint) else None

    def sealed_share(self, epoch: int, solve: int, round_number: int) -> Share | None:
        role = self._sealed.get((epoch, solve))
        return None if role is None else role.share(round_number)

    def _work(self, question: Ask | Relay, profile: Profile) -> Reply | Post:
        solve = (question.epoch, question.solve)
        if question.step == 0:
            self._last = self._standard = None
            if question.setup is None:
                raise Refused("malformed", "the first step of a solve has no set-up")
            if profile.demands and not question.setup.classes:
                raise Refused(
                    "version",
                    "this node has classes of traffic, which the coordinator does not plan; upgrade it",
                )
            if isinstance(question, Ask):
                self._standard = StandardRole(profile, question.setup)
            else:
                recent = list(self._sealed.items())[-2:]
                earlier = next(reversed(self._sealed.values()), None)
                role = SealedRole(profile, self._keys, question, question.setup, earlier)
                self._sealed = dict([*recent, (solve, role)])
        if isinstance(question, Ask) and self._standard is not None:
            return self._standard.answer(question)
        if isinstance(question, Relay) and solve in self._sealed:
            return self._sealed[solve].answer(question)
        raise Refused("privacy", "the level of privacy changed in the middle of a solve")
