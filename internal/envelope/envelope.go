// Package envelope implements Flux RFC 39, the signed request called J:
//
//	base64(header) "." base64(payload) "." signature
//
// Its messages never quote the payload.
package envelope

import (
	"bytes"
	"encoding/base64"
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
	MaxSize = maxHeader + 1 + (MaxPayload+2)/3*4 + 1 + maxCredential

	maxHeader     = 64 << 10 // in base64
	maxCredential = 4 << 10
	version       = 1
)

// ErrTooLarge reports a payload above MaxPayload.
var ErrTooLarge = errors.New("jobspec is larger than the limit of 16 MiB")

var errPayload = errors.New("payload decode error: not strict base64")

// An Envelope is a J that is well-formed but unverified: nothing in it can be
// believed yet. It points into the bytes that it was parsed from.
type Envelope struct {
	Header    *kvenc.Object
	Mechanism string
	UserID    int64

	signed    []byte // header "." payload
	payload   []byte // in base64
	signature string
}

// Parse splits j and decodes its header. The payload's encoding is checked by
// whichever reads it: Payload or Verifier.Verify.
func Parse(j []byte) (*Envelope, error) {
	header, rest, _ := bytes.Cut(j, []byte("."))
	payload, sig, found := bytes.Cut(rest, []byte("."))
	switch {
	case decodedLen(payload) > MaxPayload:
		return nil, ErrTooLarge
	case !found || bytes.IndexByte(sig, '.') >= 0:
		return nil, errors.New("header decode error: J is not HEADER.PAYLOAD.SIGNATURE")
	case len(header) > maxHeader:
		return nil, errors.New("header decode error: longer than the limit of 64 KiB")
	case len(sig) > maxCredential:
		return nil, errors.New("signature is longer than the limit of 4 KiB")
	case bytes.IndexByte(sig, 0) >= 0:
		return nil, errors.New("signature contains NUL")
	}
	e := &Envelope{signed: j[:len(header)+1+len(payload)], payload: payload, signature: string(sig)}
	if err := e.parseHeader(header); err != nil {
		return nil, fmt.Errorf("header %w", err)
	}
	return e, nil
}

func (e *Envelope) parseHeader(encoded []byte) (err error) {
	raw, ok := decodeStrict(encoded)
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
	if v != version {
		return fmt.Errorf("version=%d unknown", v)
	}
	if e.Mechanism, err = e.Header.String("mechanism"); err != nil {
		return err
	}
	e.UserID, err = e.Header.Int("userid")
	return err
}

// Payload decodes the payload.
func (e *Envelope) Payload() ([]byte, error) {
	payload, ok := decodeStrict(e.payload)
	if !ok {
		return nil, errPayload
	}
	return payload, nil
}

// An Encoder makes MUNGE credentials for the calling process.
type Encoder interface {
	Encode(payload []byte) (credential string, err error)
}

// A Signer makes J. UserID must be the process's own, or nobody will accept it.
type Signer struct {
	Mechanism string
	UserID    int64
	Munge     Encoder
}

// Sign wraps payload. With no claims the header is flux-security's, byte for byte.
func (s Signer) Sign(payload []byte, claims Claims) ([]byte, error) {
	if err := Supported(s.Mechanism); err != nil {
		return nil, err
	}
	if len(payload) > MaxPayload {
		return nil, ErrTooLarge
	}
	var fields kvenc.Object
	fields.PutInt("version", version)
	fields.PutString("mechanism", s.Mechanism)
	fields.PutInt("userid", s.UserID)
	claims.put(&fields)
	header, err := fields.Encode()
	if err != nil {
		return nil, fmt.Errorf("header: %w", err)
	}
	b64 := base64.StdEncoding
	if b64.EncodedLen(len(header)) > maxHeader {
		return nil, errors.New("header is longer than the limit of 64 KiB")
	}
	j := make([]byte, 0, b64.EncodedLen(len(header))+b64.EncodedLen(len(payload))+256)
	j = b64.AppendEncode(append(b64.AppendEncode(j, header), '.'), payload)
	sig := None
	if s.Mechanism == Munge {
		if sig, err = s.Munge.Encode(digestOf(j).mungePayload()); err != nil {
			return nil, err
		}
	}
	return append(append(j, '.'), sig...), nil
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
