// Package signature signs and verifies Flux job requests with MUNGE, as RFC 39
// describes. A signed request is called J. Both imp and flux-security accept
// the J that it makes, and it accepts theirs.
//
// It has the rights of the program that imports it, and needs no privilege. It
// uses cgo: building takes libmunge's headers, and Sign and Verify take a running munged.
package signature

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"imp/internal/cli/signing"
	"imp/internal/config"
	"imp/internal/envelope"
	"imp/internal/munge"
)

// ErrUnavailable is wrapped by the errors that say nothing about J: munged could
// not be asked, or failed, for five seconds. A later try may succeed.
var ErrUnavailable = munge.ErrUnavailable

// Claims narrow the use of a J. A zero field claims nothing. imp enforces them
// at each launch; flux-security's IMP ignores them.
type Claims struct {
	Recipient *uint32   // the only uid that may launch it
	Shell     string    // the path of the only job shell that may run it
	Expires   time.Time // the last second in which it may launch
	UUID      string    // its name in the audit trail; Sign makes one if this is empty
	Once      bool      // one launch on each node
}

// A Request is what a J says.
type Request struct {
	UserID  uint32
	Payload []byte // as a rule a jobspec, byte for byte as it was signed
	Claims  Claims
}

// Verified is a Request that its user has signed.
type Verified struct {
	Request
	Signed time.Time
	Digest string // by which audit records and the gateway name this J
}

// A Realm is the hosts that share a MUNGE key. For a zero field it takes the
// [sign] settings from those files under /etc/flux that the process can read,
// or their defaults. Its methods are safe for concurrent use.
type Realm struct {
	Socket string        // of the local munged
	MaxTTL time.Duration // the age, in whole seconds, beyond which Verify refuses a J
}

// Sign returns the J of a payload of up to 16 MiB, signed as the process's effective user.
func (r Realm) Sign(payload []byte, claims Claims) (j string, err error) {
	settings, err := r.settings(r.Socket == "")
	if err != nil {
		return "", err
	}
	signer := signing.Signer{Mechanism: envelope.Munge, UserID: int64(os.Geteuid()), Munge: settings.Realm()}
	signed, err := signer.Sign(payload, claims.header())
	return string(signed), err
}

// Verify establishes who signed j, and that it is neither older than MaxTTL nor
// past its claim Expires. The other claims are the caller's to judge.
func (r Realm) Verify(j string) (*Verified, error) {
	settings, err := r.settings(r.Socket == "" || r.MaxTTL == 0)
	if err != nil {
		return nil, err
	}
	parsed, request, err := parse(j)
	if err != nil {
		return nil, err
	}
	proof, err := signing.Verify(settings, parsed)
	if err != nil {
		return nil, err
	}
	return &Verified{Request: *request, Signed: proof.Signed, Digest: proof.Digest.String()}, nil
}

// Parse returns what j says, without verifying it: anyone could have written that.
func Parse(j string) (*Request, error) {
	_, request, err := parse(j)
	return request, err
}

func (r Realm) settings(fromFiles bool) (config.Sign, error) {
	site := config.Default()
	if fromFiles {
		var err error
		if site, err = signing.Settings(config.Locate(os.LookupEnv)); err != nil {
			return config.Sign{}, err
		}
	}
	s := site.Sign
	s.AllowedTypes = []string{envelope.Munge} // none proves nothing, even where a site allows it
	if r.Socket != "" {
		s.Socket, s.PreviousSockets = r.Socket, nil
	}
	if r.MaxTTL != 0 {
		s.MaxTTL = int64(r.MaxTTL / time.Second)
	}
	return s, nil
}

func parse(j string) (*envelope.Envelope, *Request, error) {
	parsed, err := envelope.Parse([]byte(strings.TrimSpace(strings.TrimPrefix(j, "\ufeff"))))
	if err != nil {
		return nil, nil, err
	}
	user, userErr := asUID("header userid", parsed.UserID)
	payload, payloadErr := signing.Payload(parsed)
	claims, claimsErr := claimsOf(parsed)
	if err := cmp.Or(userErr, payloadErr, claimsErr); err != nil {
		return nil, nil, err
	}
	return parsed, &Request{UserID: user, Payload: payload, Claims: claims}, nil
}

func asUID(name string, n int64) (uint32, error) {
	if n < 0 || n > math.MaxUint32 {
		return 0, fmt.Errorf("%s: %d is not a uid", name, n)
	}
	return uint32(n), nil
}

func (c Claims) header() envelope.Claims {
	h := envelope.Claims{UUID: new(cmp.Or(c.UUID, signing.NewUUID()))}
	if c.Recipient != nil {
		h.Recipient = new(int64(*c.Recipient))
	}
	if c.Shell != "" {
		h.Shell = &c.Shell
	}
	if !c.Expires.IsZero() {
		h.Expires = &c.Expires
	}
	if c.Once {
		h.Once = &c.Once
	}
	return h
}

// claimsOf refuses a claim that Claims would show as absent: it allows no launch at all.
func claimsOf(e *envelope.Envelope) (c Claims, err error) {
	h, err := e.Claims()
	if err != nil {
		return c, err
	}
	if h.Recipient != nil {
		uid, err := asUID("claim recipient", *h.Recipient)
		if err != nil {
			return c, err
		}
		c.Recipient = &uid
	}
	c.Shell, c.Expires, c.UUID, c.Once = orZero(h.Shell), orZero(h.Expires), orZero(h.UUID), orZero(h.Once)
	if h.Shell != nil && c.Shell == "" || h.Expires != nil && c.Expires.IsZero() {
		return c, errors.New("claim shell or expires is empty")
	}
	return c, nil
}

func orZero[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}
