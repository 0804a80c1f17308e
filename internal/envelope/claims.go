package envelope

import (
	"errors"
	"fmt"
	"time"

	"imp/internal/kvenc"
)

// ClaimNames lists the claims, as the header spells them.
var ClaimNames = []string{"recipient", "shell", "expires", "uuid", "once"}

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
		Recipient: claim(h, "recipient", h.Int, &err),
		Shell:     claim(h, "shell", h.String, &err),
		Expires:   claim(h, "expires", h.Time, &err),
		UUID:      claim(h, "uuid", h.String, &err),
		Once:      claim(h, "once", h.Bool, &err),
	}
	if err == nil && c.Has("once") && !c.Has("uuid") {
		err = errors.New("claim once needs the claim uuid")
	}
	return c, err
}

func claim[T any](h *kvenc.Object, name string, get func(string) (T, error), failed *error) *T {
	if !h.Has(name) {
		return nil
	}
	v, err := get(name)
	if err != nil {
		*failed = fmt.Errorf("claim %w", err)
		return nil
	}
	return &v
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
