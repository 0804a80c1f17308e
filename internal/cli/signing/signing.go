// Package signing is the half of Flux RFC 39 that root never runs: it makes J,
// and opens one for a program that wants its payload.
package signing

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"time"
	"unicode/utf8"

	"imp/internal/config"
	"imp/internal/envelope"
	"imp/internal/kvenc"
	"imp/internal/munge"
)

// A Signer makes J. UserID must be the process's own, or nobody will accept it.
type Signer struct {
	Mechanism string
	UserID    int64
	Munge     munge.Realm
}

// Sign wraps payload. With no claims the header is flux-security's, byte for byte.
func (s Signer) Sign(payload []byte, claims envelope.Claims) ([]byte, error) {
	if err := envelope.Supported(s.Mechanism); err != nil {
		return nil, err
	}
	if len(payload) > envelope.MaxPayload {
		return nil, envelope.ErrTooLarge
	}
	header, err := s.header(claims)
	if err != nil {
		return nil, fmt.Errorf("header: %w", err)
	}
	b64 := base64.StdEncoding
	if b64.EncodedLen(len(header)) > envelope.MaxHeader {
		return nil, errors.New("header is longer than the limit of 64 KiB")
	}
	j := make([]byte, 0, b64.EncodedLen(len(header))+b64.EncodedLen(len(payload))+256)
	j = b64.AppendEncode(append(b64.AppendEncode(j, header), '.'), payload)
	signature := envelope.None
	if s.Mechanism == envelope.Munge {
		if signature, err = s.Munge.Encode(envelope.Digest(sha256.Sum256(j)).MungePayload()); err != nil {
			return nil, err
		}
	}
	return append(append(j, '.'), signature...), nil
}

func (s Signer) header(c envelope.Claims) ([]byte, error) {
	var h kvenc.Object
	h.PutInt("version", envelope.Version)
	h.PutString("mechanism", s.Mechanism)
	h.PutInt("userid", s.UserID)
	if c.Recipient != nil {
		h.PutInt("recipient", *c.Recipient)
	}
	if c.Shell != nil {
		if !utf8.ValidString(*c.Shell) {
			return nil, errors.New("claim shell is not UTF-8")
		}
		h.PutString("shell", *c.Shell)
	}
	if c.Expires != nil {
		h.PutTime("expires", *c.Expires)
	}
	if c.UUID != nil {
		h.PutString("uuid", *c.UUID)
	}
	if c.Once != nil {
		h.PutBool("once", *c.Once)
	}
	return h.Encode()
}

// NewUUID returns a random UUID (RFC 9562, version 4), for the claim uuid.
func NewUUID() string {
	var b [16]byte
	rand.Read(b[:])
	b[6], b[8] = b[6]&0x0f|0x40, b[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

// Verify checks, as of now, what holds of J whoever would launch it: its
// signature, its age and its claim expires.
func Verify(site config.Sign, e *envelope.Envelope) (*envelope.Proof, error) {
	now := time.Now()
	proof, err := site.Verifier(site.Realm(), uint32(os.Getuid())).Verify(e, now)
	if err != nil {
		return nil, fmt.Errorf("signature validation failed: %w", err)
	}
	claims, err := e.Claims()
	if err == nil {
		err = claims.CheckExpiry(now)
	}
	if err != nil {
		return nil, err
	}
	return proof, nil
}

// Payload decodes e's payload, whether or not e has been verified.
func Payload(e *envelope.Envelope) ([]byte, error) {
	payload, ok := envelope.DecodeStrict(e.Base64)
	if !ok {
		return nil, envelope.ErrPayload
	}
	return payload, nil
}
