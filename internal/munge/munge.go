// Package munge makes and checks MUNGE credentials through libmunge.
package munge

/*
#cgo LDFLAGS: -lmunge
#include <munge.h>
#include <stdlib.h>

// cgo cannot call variadic functions.
static munge_err_t set_socket(munge_ctx_t ctx, const char *path) { return munge_ctx_set(ctx, MUNGE_OPT_SOCKET, path); }
static munge_err_t get_encode_time(munge_ctx_t ctx, time_t *t) { return munge_ctx_get(ctx, MUNGE_OPT_ENCODE_TIME, t); }
static int is_restricted(munge_ctx_t ctx)
{
	uid_t uid = 0;
	gid_t gid = 0;

	munge_ctx_get(ctx, MUNGE_OPT_UID_RESTRICTION, &uid);
	munge_ctx_get(ctx, MUNGE_OPT_GID_RESTRICTION, &gid);
	return uid != (uid_t)MUNGE_UID_ANY || gid != (gid_t)MUNGE_GID_ANY;
}
*/
import "C"

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
	"unsafe"

	"imp/internal/hint"
)

// DefaultSocket is where munged listens unless it is told otherwise.
const DefaultSocket = "/run/munge/munge.socket.2"

// DefaultPatience outlasts a restart of munged.
const DefaultPatience = 5 * time.Second

// ErrUnavailable is wrapped by errors that say nothing about the credential:
// munged could not be asked, or failed within itself.
var ErrUnavailable = errors.New("munged is unavailable")

// ErrFuture is wrapped by the error for an authentic credential from a time that
// has not come yet. Decode returns its content all the same.
var ErrFuture = errors.New("this host's clock is behind that of the host that signed")

// ErrRestricted is wrapped by the error for an authentic credential that not everyone may decode.
var ErrRestricted = errors.New("it is restricted to one user or group")

// ErrMalformed is wrapped by the error for a credential that munged rejects without using its key.
// That includes a cipher or a MAC that this munged lacks, which it does not tell from one that does not exist.
var ErrMalformed = errors.New("the credential is malformed")

// ErrRetired is the error for an authentic credential of a retired key, if the realm refuses those.
var ErrRetired = errors.New("the job was signed with a retired MUNGE key, which flux-shell would reject")

var errInvalid = errors.New("the credential is invalid")

// A Realm is the set of hosts that share a key, reached through the local
// munged. Its methods are safe for concurrent use.
type Realm struct {
	// Socket is munged's; empty means the path built into libmunge.
	Socket string
	// Previous are the sockets of mungeds that hold retired keys.
	Previous []string
	// RefusesRetired has those asked only so as to name the cause.
	RefusesRetired bool
	// Patience is how long to keep trying a munged that is busy or restarting.
	// Zero means one try.
	Patience time.Duration
}

// Encode returns a credential that binds payload to the process's effective uid.
func (r Realm) Encode(payload []byte) (credential string, err error) {
	err = r.call("munge_encode", r.Socket, func(ctx C.munge_ctx_t) C.munge_err_t {
		var cred *C.char
		// libmunge reads payload during the call and keeps no pointer to it.
		code := C.munge_encode(&cred, ctx, unsafe.Pointer(unsafe.SliceData(payload)), C.int(len(payload)))
		defer C.free(unsafe.Pointer(cred))
		credential = C.GoString(cred)
		return code
	})
	return credential, err
}

// Decode authenticates credential with the current key, then with each retired
// one. A credential that is replayed or past MUNGE's lifetime passes (RFC 39).
// One that only some user or group may decode does not: nobody else could check
// its audit record.
func (r Realm) Decode(credential string) (payload []byte, uid uint32, encoded time.Time, err error) {
	if credential == "" || strings.IndexByte(credential, 0) >= 0 {
		return nil, 0, time.Time{}, errors.New("munge_decode: credential is empty, or contains NUL")
	}
	cred := C.CString(credential)
	defer C.free(unsafe.Pointer(cred))
	restricted := false
	decode := func(ctx C.munge_ctx_t) C.munge_err_t {
		var (
			buf unsafe.Pointer
			n   C.int
			id  C.uid_t
			at  C.time_t
		)
		code := C.munge_decode(cred, ctx, &buf, &n, &id, nil)
		defer C.free(buf)
		if code == C.EMUNGE_CRED_REPLAYED || code == C.EMUNGE_CRED_EXPIRED {
			code = C.EMUNGE_SUCCESS
		}
		if code == C.EMUNGE_SUCCESS || code == C.EMUNGE_CRED_REWOUND {
			code, restricted = cmp.Or(C.get_encode_time(ctx, &at), code), C.is_restricted(ctx) != 0
			payload, uid, encoded = C.GoBytes(buf, n), uint32(id), time.Unix(int64(at), 0)
		}
		return code
	}
	err = r.callWithEachKey(decode)
	if restricted {
		return nil, 0, time.Time{}, fmt.Errorf("munge_decode: Unauthorized credential: %w", ErrRestricted)
	}
	return payload, uid, encoded, err
}

func (r Realm) callWithEachKey(decode func(C.munge_ctx_t) C.munge_err_t) error {
	err := r.call("munge_decode", r.Socket, decode)
	if !errors.Is(err, errInvalid) {
		return err
	}
	for _, socket := range r.Previous {
		switch retired := r.call("munge_decode", socket, decode); {
		case errors.Is(retired, errInvalid):
		case errors.Is(retired, ErrUnavailable): // the key may be there; another may have it too
			err = fmt.Errorf("the current key says Invalid credential; with a retired one, %w", retired)
		case retired == nil && r.RefusesRetired:
			return hint.Add(ErrRetired, "submit the job again")
		default:
			return retired
		}
	}
	return err
}

// call runs op until munged answers or patience runs out.
func (r Realm) call(name, socket string, op func(C.munge_ctx_t) C.munge_err_t) error {
	deadline := time.Now().Add(r.Patience)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		err := try(name, socket, op)
		if !errors.Is(err, ErrUnavailable) || !time.Now().Before(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}

// try runs op once, on a context of its own: a context is not safe to share.
func try(name, socket string, op func(C.munge_ctx_t) C.munge_err_t) error {
	ctx := C.munge_ctx_create()
	if ctx == nil {
		return failure{name + ": out of memory", ErrUnavailable}
	}
	defer C.munge_ctx_destroy(ctx)
	code := C.munge_err_t(C.EMUNGE_SUCCESS)
	if socket == "" {
		socket = "its default socket, usually " + DefaultSocket
	} else {
		path := C.CString(socket)
		defer C.free(unsafe.Pointer(path))
		code = C.set_socket(ctx, path)
	}
	if code == C.EMUNGE_SUCCESS {
		code = op(ctx)
	}
	if code == C.EMUNGE_SUCCESS {
		return nil
	}
	// Reading a rewound credential's time has cleared the context's text.
	text := name + ": " + cmp.Or(C.GoString(C.munge_ctx_strerror(ctx)), C.GoString(C.munge_strerror(code)))
	switch code {
	case C.EMUNGE_CRED_INVALID:
		return hint.Add(failure{text, errInvalid}, "is the MUNGE key the same on the host that signed?")
	case C.EMUNGE_CRED_REWOUND:
		return hint.Add(failure{text, ErrFuture}, "%v", ErrFuture)
	case C.EMUNGE_CRED_UNAUTHORIZED:
		return fmt.Errorf("%s: %w", text, ErrRestricted)
	case C.EMUNGE_BAD_CRED, C.EMUNGE_BAD_VERSION, C.EMUNGE_BAD_CIPHER, C.EMUNGE_BAD_MAC,
		C.EMUNGE_BAD_ZIP, C.EMUNGE_BAD_REALM:
		return failure{text, ErrMalformed}
	}
	// The others are no verdict on the credential.
	return hint.Add(failure{text, ErrUnavailable}, "%v at %s", ErrUnavailable, socket)
}

// A failure has libmunge's text, which scripts match, and one of our kinds.
type failure struct {
	text string
	kind error
}

func (f failure) Error() string { return f.text }
func (f failure) Unwrap() error { return f.kind }
