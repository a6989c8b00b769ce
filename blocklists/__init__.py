"""Address sets, the reader of address lists, and the gate that every packet passes."""

from typing import TYPE_CHECKING

from blocklists.exports import on_first_use

if TYPE_CHECKING:
    from blocklists.errors import DoqscanError as DoqscanError
    from blocklists.errors import InputError as InputError
    from blocklists.gate import Gate as Gate
    from blocklists.lists import read_list as read_list
    from blocklists.sets import AddressSet as AddressSet
else:
    __all__, __getattr__ = on_first_use(
        __name__,
        {
            "errors": "DoqscanError InputError",
            "gate": "Gate",
            "lists": "read_list",
            "sets": "AddressSet",
        },
    )
