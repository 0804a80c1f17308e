// Package envelope implements Flux RFC 39, the signed request called J:
//
//	base64(header) "." base64(payload) "." signature
//
// It reads and verifies; package signing writes. Its messages never quote the payload.
package envelope

import (
	"bytes"
	"errors"
	"fmt"

	"imp/internal/kvenc"
)

// The mechanisms.
const (
	Munge = "munge"
	None  = "none"
)

const (
	// MaxPayload limits the jobspec.
	MaxPayload = 16 << 20
	// MaxSize limits J as a whole.
	MaxSize = MaxHeader + 1 + (MaxPayload+2)/3*4 + 1 + maxCredential
	// MaxHeader limits the header, in base64.
	MaxHeader = 64 << 10
	// Version is the one version of the header.
	Version = 1

	maxCredential = 4 << 10
)

// A Defect is an error that lies in J itself: no node would take that J.
type Defect struct{ Err error }

func (d Defect) Error() string { return d.Err.Error() }
func (d Defect) Unwrap() error { return d.Err }

func defect(text string) error { return Defect{errors.New(text)} }

// errVersion is no Defect: a later IMP may know that version.
var errVersion = errors.New("unknown")

// ErrTooLarge reports a payload above MaxPayload.
var ErrTooLarge = defect("jobspec is larger than the limit of 16 MiB")

// ErrPayload reports a payload that does not decode.
var ErrPayload = defect("payload decode error: not strict base64")

// An Envelope is a J that is well-formed but unverified: nothing in it can be
// believed yet. It points into the bytes that it was parsed from.
type Envelope struct {
	Header    *kvenc.Object
	Mechanism string
	UserID    int64
	// Base64 is the payload, which root never decodes.
	Base64 []byte

	signed    []byte // header "." payload
	signature string
}

// Parse splits j and decodes its header. The payload's encoding is checked by
// Verifier.Verify.
func Parse(j []byte) (*Envelope, error) {
	header, rest, _ := bytes.Cut(j, []byte("."))
	payload, sig, found := bytes.Cut(rest, []byte("."))
	switch {
	case decodedLen(payload) > MaxPayload:
		return nil, ErrTooLarge
	case !found || bytes.IndexByte(sig, '.') >= 0:
		return nil, defect("header decode error: J is not HEADER.PAYLOAD.SIGNATURE")
	case len(header) > MaxHeader:
		return nil, defect("header decode error: longer than the limit of 64 KiB")
	case len(sig) > maxCredential:
		return nil, defect("signature is longer than the limit of 4 KiB")
	case bytes.IndexByte(sig, 0) >= 0:
		return nil, defect("signature contains NUL")
	}
	e := &Envelope{signed: j[:len(header)+1+len(payload)], Base64: payload, signature: string(sig)}
	if err := e.parseHeader(header); errors.Is(err, errVersion) {
		return nil, fmt.Errorf("header %w", err)
	} else if err != nil {
		return nil, Defect{fmt.Errorf("header %w", err)}
	}
	return e, nil
}

func (e *Envelope) parseHeader(encoded []byte) (err error) {
	raw, ok := DecodeStrict(encoded)
	if !ok {
		return errors.New("decode error: not strict base64")
	}
	if e.Header, err = kvenc.Decode(raw); err != nil {
		return fmt.Errorf("decode error: %w", err)
	}
	v, err := e.Header.Int("version")
	if err != nil {
		return err
	}
	if v != Version {
		return fmt.Errorf("version=%d %w", v, errVersion)
	}
	if e.Mechanism, err = e.Header.String("mechanism"); err != nil {
		return err
	}
	e.UserID, err = e.Header.Int("userid")
	return err
}

// Supported says why a mechanism cannot be used, or returns nil.
func Supported(mechanism string) error {
	switch mechanism {
	case Munge, None:
		return nil
	case "curve":
		return errors.New(`mechanism=curve is not supported; use "munge"`)
	}
	return fmt.Errorf("mechanism=%.40s unknown", mechanism)
}
