"""Decide which column has which role: the frame, x, the uncertainty, and so on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from scpf_torch.errors import InputError
from scpf_torch.io.tables.names import NANOMETRES, aliases, key, key_and_unit
from scpf_torch.io.tables.sheet import Sheet, listed, shown

IGNORE = "none"


def wanted_keys(roles: Iterable[str], columns: Mapping[str, str]) -> set[str]:
    """The keys by which the header row is recognised."""
    return {alias for role in roles for alias in aliases(role)} | set(map(key, columns.values()))


def checked_choices(columns: Mapping[str, str] | None, roles: Sequence[str]) -> dict[str, str]:
    """The user's `--column` choices, once every role in them is known to exist."""
    spelled = {key(role): role for role in roles}
    for role in columns or {}:
        if key(role) not in spelled:
            raise InputError(f"--column {role}=... names no role; the roles are {', '.join(roles)}")
    return {spelled[key(role)]: str(name) for role, name in (columns or {}).items()}


class Roles:
    """The columns of a sheet by role.

    Attributes:
        index: The column of each role that has been found.
        twins: Further columns with the same name as a role's, which must hold the same values.
    """

    def __init__(self, sheet: Sheet, choices: Mapping[str, str]) -> None:
        self.sheet = sheet
        parsed = [key_and_unit(name) for name in sheet.names]
        self.keys = [name for name, _ in parsed]
        self.units = [unit or sheet.units.get(i, "") for i, (_, unit) in enumerate(parsed)]
        self.ignored = {role for role, name in choices.items() if name.lower() in (IGNORE, "")}
        self.chosen = set(choices) - self.ignored
        self.index: dict[str, int] = {}
        self.twins: dict[str, list[int]] = {}
        for role, name in choices.items():
            if role in self.chosen:
                self._choose(role, name)

    def columns_called(self, name: str, flag: str) -> list[int]:
        """The columns with this name, however it is spelled, or this number. `flag` gave it."""
        names = self.sheet.names
        spellings = ((names, name), (list(map(key, names)), key(name)), (self.keys, key(name)))
        for spelled, wanted in spellings:
            if wanted and (found := [i for i, each in enumerate(spelled) if each == wanted]):
                break
        if not found and name.isdecimal() and len(name) < 10 and 1 <= int(name) <= len(names):
            found = [int(name) - 1]
        if not found:
            raise InputError(f"{flag}: {self.sheet.label} has no such column; {self._listing()}")
        return found

    def _choose(self, role: str, name: str) -> None:
        names, found = self.sheet.names, self.columns_called(name, f"--column {role}={name}")
        for other, index in self.index.items():
            if index == found[0] and not (
                role.startswith("uncertainty") and other.startswith("uncertainty")
            ):
                raise InputError(f"--column gives {shown(names[index])} to both {other} and {role}")
        self.index[role], self.twins[role] = found[0], found[1:]

    def _aliases(self, role: str) -> list[str]:
        own = self.sheet.aliases.get(role)
        return [own, *aliases(role)] if own else aliases(role)

    def has(self, role: str) -> bool:
        """Whether `find` would succeed."""
        spelled = {*self.keys, *map(key, self.sheet.names)} if self.sheet.named else set()
        return role in self.index or (
            role not in self.ignored and bool(spelled & {*self._aliases(role)})
        )

    def free(self) -> list[int]:
        """The columns that have no role."""
        return [i for i in range(len(self.keys)) if i not in self.index.values()]

    def find(self, role: str) -> bool:
        """Look for a role's column by name, and say whether the role now has one."""
        if role in self.index or role in self.ignored or not self.sheet.named:
            return role in self.index
        free = self.free()
        for alias in self._aliases(role):
            found = [i for i in free if alias in (self.keys[i], key(self.sheet.names[i]))]
            # Nanoimager gives both X (nm) and X (pix).
            lengths = [i for i in found if self.units[i] in NANOMETRES]
            if lengths and all(i in lengths or self.units[i] == "px" for i in found):
                self.sheet.notes += [
                    f"{shown(self.sheet.names[i])} is neither read nor corrected"
                    for i in found
                    if i not in lengths
                ]
                found = lengths
            if found:
                self.index[role], self.twins[role] = found[0], found[1:]
                return True
        return False

    def require(self, *alternatives: str, hint: str = "") -> str:
        """The first of some roles that has a column. One that the user chose comes first."""
        for role in sorted(alternatives, key=lambda role: role not in self.chosen):
            if self.find(role):
                return role
        raise InputError(
            f"{self.sheet.label} has no column for {' or '.join(alternatives)}; "
            f"{self._listing()}. Name it with --column {alternatives[0]}="
            + ("NAME" if self.sheet.named else "NUMBER")
            + hint
        )

    def in_order(self, roles: Sequence[str]) -> None:
        """Without a header, give the roles that are left to the columns that are left."""
        left = [role for role in roles if role not in self.index and role not in self.ignored]
        if placed := dict(zip(left, self.free(), strict=False)):
            self.index |= placed
            self.sheet.notes.append("there is no header, so columns were taken by their order")

    def name(self, role: str) -> str:
        """The quoted name of a role's column, or its number."""
        name = self.sheet.names[self.index[role]]
        return f"column {shown(name) if self.sheet.named else name}"

    def unit(self, role: str) -> str:
        """The unit of a role's column, or ""."""
        return self.units[self.index[role]]

    def _listing(self) -> str:
        names = self.sheet.names
        if not self.sheet.named:
            return f"it has no header, and its columns are numbered 1 to {len(names)}"
        return f"its columns are {listed(names, 40)}"
