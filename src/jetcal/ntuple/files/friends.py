"""Which friend goes with which input."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jetcal.base.errors import JetcalError
from jetcal.base.files import exists
from jetcal.base.urls import is_url, without_credentials
from jetcal.ntuple.files.expansion import expand_input_files
from jetcal.ntuple.files.input_file import InputFile


def is_tree_name(friend: str) -> bool:
    return re.fullmatch(r"[\w/;-]+", friend) is not None and not exists(friend)


def _named_after(item: InputFile, pattern: str) -> InputFile:
    address, mark, query = (
        item.address.partition("?") if is_url(item.address) else (item.path, "", "")
    )
    folder, _, name = address.rpartition("/")
    text = pattern.replace("{dir}", folder).replace("{stem}", Path(name).stem)
    found, *others = expand_input_files(text.replace("{name}", name))
    if others:
        raise JetcalError(f"friend: {pattern} gives {len(others) + 1} files for {item.path}")
    is_beside = pattern.startswith("{dir}")
    return replace(found, address=found.address + mark + query) if is_beside else found


def _friends_of(inputs: Sequence[InputFile], friend: str) -> list[InputFile]:
    if re.search(r"\{(dir|stem|name)\}", friend):
        return [_named_after(item, friend) for item in inputs]
    if is_tree_name(friend):
        return [InputFile(item.address, friend) for item in inputs]
    if len(found := expand_input_files(friend)) != len(inputs):
        raise JetcalError(
            f"friend: {friend} names {len(found)} file(s) for {len(inputs)} input(s); give one for "
            "each, in the same order, or a pattern such as 'friends/{stem}_extra.root'"
        )
    return found


def with_friends(inputs: Sequence[InputFile], friends: Sequence[str]) -> list[InputFile]:
    """Each of `friends` is a tree in the same files, a pattern, or one file for each input."""
    columns = [_friends_of(inputs, friend) for friend in friends]
    for friend in (friend for column in columns for friend in column):
        if friend.factor != 1 or friend.normalisation or friend.entries:
            raise JetcalError(
                f"friend: {friend.path} can have no factor, xsec or entries of its own"
            )
    return [
        replace(item, friends=tuple(column[k] for column in columns))
        for k, item in enumerate(inputs)
    ]


def absolute_friend(friend: str) -> str:
    """Text that names the same friends from any directory, without credentials."""
    friend = str(without_credentials(friend))
    mark, name = ("@", friend[1:]) if friend.startswith("@") else ("", friend)
    if is_tree_name(friend) or is_url(name) or name.startswith(("{dir}", "~", "$")):
        return friend
    return f"{mark}{Path(name).absolute()}"
