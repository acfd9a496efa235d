"""The C declarations and constants of CGate that the binding uses."""

from enum import IntEnum

import cffi

ffi = cffi.FFI()
ffi.cdef(
    """
    typedef struct { uint32_t type; size_t data_size; char *data; int64_t owner_id; } cg_msg_t;
    typedef struct {
        uint32_t type; size_t data_size; char *data; int64_t owner_id;
        size_t msg_index; uint32_t msg_id; const char *msg_name;
        int64_t rev; size_t num_nulls; const char *nulls; uint64_t user_id;
    } cg_msg_streamdata_t;
    typedef struct {
        uint32_t type; size_t data_size; char *data; int64_t owner_id;
        size_t msg_index; uint32_t msg_id; const char *msg_name;
        union { uint32_t user_id; void *user_ptr; }; const char *addr; void *ref_msg;
    } cg_msg_data_t;

    /* Descriptors are only read, so each ends at the last member that every source agrees on. */
    typedef struct cg_field_desc_t {
        struct cg_field_desc_t *next; uint32_t id; char *name; char *desc; char *type;
        size_t size; size_t offset; char *def_value;
    } cg_field_desc_t;
    typedef struct cg_message_desc_t {
        struct cg_message_desc_t *next; size_t size; size_t num_fields; cg_field_desc_t *fields;
        uint32_t id; char *name;
    } cg_message_desc_t;
    typedef struct {
        uint32_t scheme_type; uint32_t features; size_t num_messages; cg_message_desc_t *messages;
    } cg_scheme_desc_t;

    /* Unused pointers are taken as integers and the message as its commonest kind, which spares a
       cast per row. Members past cg_msg_t are read only once `type` has promised them. */
    typedef uint32_t (*cg_callback_t)(uintptr_t conn, uintptr_t lsn, cg_msg_streamdata_t *msg, uintptr_t);

    uint32_t cg_env_open(const char *settings);
    uint32_t cg_env_close(void);
    uint32_t cg_env_getcomp_ver(const char *component, int *major, int *minor, int *patch);

    /* Only `plaza2 doctor` calls these two, and only where they are exported. */
    uint32_t cg_getstr(const char *type, const void *data, char *buffer, size_t *size);
    uint32_t cg_scheme_new(const char *url, cg_scheme_desc_t **scheme);

    uint32_t cg_conn_new(const char *settings, void **conn);
    uint32_t cg_conn_open(void *conn, const char *settings);
    uint32_t cg_conn_close(void *conn);
    uint32_t cg_conn_destroy(void *conn);
    uint32_t cg_conn_getstate(void *conn, uint32_t *state);
    uint32_t cg_conn_process(void *conn, uint32_t timeout, void *reserved);

    uint32_t cg_lsn_new(void *conn, const char *settings, cg_callback_t callback, void *user, void **lsn);
    uint32_t cg_lsn_open(void *lsn, const char *settings);
    uint32_t cg_lsn_close(void *lsn);
    uint32_t cg_lsn_destroy(void *lsn);
    uint32_t cg_lsn_getstate(void *lsn, uint32_t *state);
    uint32_t cg_lsn_getscheme(void *lsn, cg_scheme_desc_t **scheme);

    uint32_t cg_pub_new(void *conn, const char *settings, void **pub);
    uint32_t cg_pub_open(void *pub, const char *settings);
    uint32_t cg_pub_close(void *pub);
    uint32_t cg_pub_destroy(void *pub);
    uint32_t cg_pub_getstate(void *pub, uint32_t *state);
    uint32_t cg_pub_getscheme(void *pub, cg_scheme_desc_t **scheme);
    uint32_t cg_pub_msgnew(void *pub, uint32_t key_kind, const void *key, cg_msg_data_t **msg);
    uint32_t cg_pub_post(void *pub, cg_msg_data_t *msg, uint32_t flags);
    uint32_t cg_pub_msgfree(void *pub, cg_msg_data_t *msg);
    """
)

KEY_NAME = 2
PUB_NEEDREPLY = 1
DONT_CLEAR_STORAGE = 1
MAX_REVISION = 0x7FFFFFFFFFFFFFFF


class Result(IntEnum):
    """The codes that CGate's functions return. A failed call raises `CGateError` with one of them."""

    OK = 0
    INTERNAL = 0x20000
    INVALIDARGUMENT = 0x20001
    UNSUPPORTED = 0x20002
    TIMEOUT = 0x20003
    MORE = 0x20004
    INCORRECTSTATE = 0x20005
    DUPLICATEID = 0x20006
    BUFFERTOOSMALL = 0x20007
    OVERFLOW = 0x20008
    UNDERFLOW = 0x20009
    EOF = 0x2000A


class State(IntEnum):
    """The state of a connection, a listener or a publisher.

    One in ERROR must be closed before it is reopened.
    """

    CLOSED = 0
    ERROR = 1
    OPENING = 2
    ACTIVE = 3


class CloseReason(IntEnum):
    """Why a listener was closed, as its `Close` event reports."""

    UNDEFINED = 0
    USER = 1
    ERROR = 2
    DONE = 3
    SNAPSHOT_DONE = 4


class MessageType(IntEnum):
    OPEN = 0x100
    CLOSE = 0x101
    DATA = 0x110
    STREAM_DATA = 0x120
    TN_BEGIN = 0x200
    TN_COMMIT = 0x210
    TN_ROLLBACK = 0x220
    P2MQ_TIMEOUT = 0x1001
    P2REPL_LIFENUM = 0x1110
    P2REPL_CLEARDELETED = 0x1111
    P2REPL_ONLINE = 0x1112
    P2REPL_REPLSTATE = 0x1115
