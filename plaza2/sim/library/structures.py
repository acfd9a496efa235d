"""CGate's structures in full, as the stand-in library lays them out.

They are declared apart from the binding's, so that a wrong declaration there is not repeated here.
"""

from typing import Any

import cffi

ffi: Any = cffi.FFI()
ffi.cdef(
    """
    struct msg { uint32_t type; size_t data_size; void *data; int64_t owner_id; };
    struct stream_msg {
        struct msg head; size_t msg_index; uint32_t msg_id; const char *msg_name;
        int64_t rev; size_t num_nulls; const uint8_t *nulls; uint64_t user_id;
    };
    struct data_msg {
        struct msg head; size_t msg_index; uint32_t msg_id; const char *msg_name;
        union { uint32_t user_id; void *user_ptr; }; const char *addr; struct data_msg *ref_msg;
    };
    struct field {
        struct field *next; uint32_t id; char *name; char *desc; char *type; size_t size; size_t offset;
        void *def_value; size_t num_values; void *values; void *hints; size_t max_count;
        struct field *count_field; void *type_msg;
    };
    struct message {
        struct message *next; size_t size; size_t num_fields; struct field *fields; uint32_t id;
        char *name; char *desc; void *hints; size_t num_indices; void *indices; size_t align;
    };
    struct scheme {
        uint32_t scheme_type; uint32_t features; size_t num_messages; struct message *messages; void *hints;
    };
    typedef uint32_t (*callback)(void *conn, void *lsn, void *msg, void *user);
    """
)


def text_of(argument: Any) -> bytes:
    """A `const char *` argument, up to its first NUL as C would read it."""
    if isinstance(argument, bytes):
        return argument.partition(b"\0")[0]
    return bytes(ffi.string(ffi.cast("char *", argument))) if argument else b""


def store(out: Any, pointer: Any) -> None:
    """Write through an out parameter, whichever way its caller declared it."""
    ffi.cast("void **", out)[0] = pointer


def address(pointer: Any) -> int:
    return int(ffi.cast("uintptr_t", pointer))


class Descriptors:
    """The text of a SCHEME frame as linked C descriptors, which live as long as this object."""

    def __init__(self, text: bytes) -> None:
        self._memory: list[Any] = []
        self.messages: list[Any] = []
        self.scheme = self._new("struct scheme *", {"scheme_type": 1, "features": 0xA0A})
        fields: list[Any] = []
        for words in map(bytes.split, text.splitlines()):
            if words[:1] == [b"M"]:
                self._add_message(*words[1:])
                fields = []
            elif words[:1] == [b"F"] and self.messages:
                fields.append(self._new_field(*words[1:]))
                if len(fields) > 1:
                    fields[-2].next = fields[-1]
                self.messages[-1].fields, self.messages[-1].num_fields = fields[0], len(fields)

    def _add_message(self, name: bytes, id: bytes, size: bytes) -> None:
        values = {"name": self._new("char[]", name), "id": int(id), "size": int(size), "align": 4}
        message = self._new("struct message *", values)
        if self.messages:
            self.messages[-1].next = message
        self.messages.append(message)
        self.scheme.messages, self.scheme.num_messages = self.messages[0], len(self.messages)

    def _new_field(self, name: bytes, kind: bytes, offset: bytes, size: bytes, default: bytes = b"") -> Any:
        field = self._new("struct field *", {"offset": int(offset), "size": int(size), "max_count": 1})
        field.name, field.type = self._new("char[]", name), self._new("char[]", kind)
        if default:
            field.def_value = self._new("char[]", bytes.fromhex(default.decode()).ljust(field.size, b"\0"))
        return field

    def _new(self, kind: str, value: object) -> Any:
        self._memory.append(ffi.new(kind, value))
        return self._memory[-1]
