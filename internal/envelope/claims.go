package envelope

import (
	"errors"
	"fmt"
	"time"

	"imp/internal/kvenc"
)

// ClaimNames lists the claims, as the header spells them.
var ClaimNames = []string{"recipient", "shell", "expires", "uuid", "once"}

// ErrExpired is wrapped by the error for a J whose claim expires has passed.
var ErrExpired = errors.New("claim expires: J expired")

// Claims are optional header keys by which a signer narrows the use of a J.
// An absent claim is nil. The JSON form is part of the audit format.
type Claims struct {
	Recipient *int64     `json:"recipient,omitempty"` // the only real uid that may launch it
	Shell     *string    `json:"shell,omitempty"`     // the only shell
	Expires   *time.Time `json:"expires,omitempty"`   // the last second in which it may launch
	UUID      *string    `json:"uuid,omitempty"`      // its name in the audit trail
	Once      *bool      `json:"once,omitempty"`      // one launch of this UUID per node
}

// Claims reads the header's claims. One of the wrong type is an error that names it.
func (e *Envelope) Claims() (Claims, error) {
	var err error
	h := e.Header
	c := Claims{
		Recipient: kvenc.Optional(h.Int, "recipient", &err),
		Shell:     kvenc.Optional(h.String, "shell", &err),
		Expires:   kvenc.Optional(h.Time, "expires", &err),
		UUID:      kvenc.Optional(h.String, "uuid", &err),
		Once:      kvenc.Optional(h.Bool, "once", &err),
	}
	if err != nil {
		return c, Defect{fmt.Errorf("claim %w", err)}
	} else if c.Has("once") && !c.Has("uuid") {
		return c, defect("claim once needs the claim uuid")
	}
	return c, nil
}

// Has reports whether the named claim is made. An empty uuid and once=false claim nothing.
func (c Claims) Has(name string) bool {
	return map[string]bool{
		"recipient": c.Recipient != nil,
		"shell":     c.Shell != nil,
		"expires":   c.Expires != nil,
		"uuid":      c.UUID != nil && *c.UUID != "",
		"once":      c.Once != nil && *c.Once,
	}[name]
}

// CheckExpiry fails if the claim expires has passed at now.
func (c Claims) CheckExpiry(now time.Time) error {
	if c.Expires != nil && now.Unix() > c.Expires.Unix() {
		return fmt.Errorf("%w at %s, and it is %s here", ErrExpired, c.Expires.UTC().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return nil
}
