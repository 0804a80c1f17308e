// Package pam opens a session of the service "flux".
//
// Modules act on the thread that calls them, so Open, the start of the shell
// and Close must all be on one locked thread.
package pam

/*
#cgo LDFLAGS: -ldl
#include <stdlib.h>
#include "pam.h"
*/
import "C"

import (
	"cmp"
	"errors"
	"unsafe"
)

// A Session is open for one user.
type Session struct{ handle *C.pam_handle_t }

var say func(string)

//export impPAMSaid
func impPAMSaid(text *C.char) { say(C.GoString(text)) }

// Open sets user's credentials and opens a session. tell gets what the modules have to say.
func Open(user string, tell func(string)) (*Session, error) {
	if text := C.imp_pam_load(); text != nil {
		return nil, errors.New(C.GoString(text))
	}
	say = tell
	name := C.CString(user)
	defer C.free(unsafe.Pointer(name))
	s := new(Session)
	step, status := "pam_start", C.imp_pam_start(name, &s.handle)
	if status == C.PAM_SUCCESS {
		step, status = "pam_setcred", C.imp_pam_setcred(s.handle, C.PAM_ESTABLISH_CRED)
	}
	if status == C.PAM_SUCCESS {
		if step, status = "pam_open_session", C.imp_pam_open_session(s.handle); status == C.PAM_SUCCESS {
			return s, nil
		}
		C.imp_pam_setcred(s.handle, C.PAM_DELETE_CRED)
	}
	err := s.failure(step, status)
	if s.handle != nil {
		C.imp_pam_end(s.handle, status)
	}
	return nil, err
}

// Close closes the session and deletes the credentials.
func (s *Session) Close() error {
	closed := s.failure("pam_close_session", C.imp_pam_close_session(s.handle))
	status := C.imp_pam_setcred(s.handle, C.PAM_DELETE_CRED)
	deleted := s.failure("pam_setcred", status)
	C.imp_pam_end(s.handle, status)
	return cmp.Or(closed, deleted)
}

func (s *Session) failure(step string, status C.int) error {
	if status == C.PAM_SUCCESS {
		return nil
	}
	return errors.New(step + ": " + C.GoString(C.imp_pam_strerror(s.handle, status)))
}
