// Package policy makes the IMP's decisions. It makes no system calls: the
// monitor and `imp-client explain` gather the facts and ask the same questions.
package policy

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"imp/internal/config"
	"imp/internal/envelope"
	"imp/internal/monitor/once"
	"imp/internal/node/account"
)

// The errors of Decide that wrap one of these say what was wrong with the request.
var (
	ErrRootGuest = errors.New("switching to user root not supported")
	ErrShell     = errors.New("shell not in allowed-shells list")
	ErrRevoked   = errors.New("is revoked")
	ErrClaim     = errors.New("claim")
)

// MayCall says whether owner is one of the allowed-users of [exec] or of a command.
func MayCall(allowed []string, owner account.User) error {
	if !slices.Contains(allowed, owner.Name) {
		return fmt.Errorf("user %s not in allowed-users list", owner.Name)
	}
	return nil
}

// A Launch is the facts about a request whose signature has been verified.
type Launch struct {
	Config       config.Exec
	Owner, Guest account.User
	Shell        string
	Signed       time.Time // zero with mechanism none
	Claims       envelope.Claims
	Now          time.Time
	Lookup       func(name string) (account.User, error)
}

// Once returns what a launch with the claim once uses up. Mechanism none has no
// signing time, so its request counts as new.
func (l Launch) Once() once.Request {
	return once.Request{Signer: l.Guest.UID, UUID: *l.Claims.UUID, Signed: cmp.Or(l.Signed, l.Now), Expires: l.Claims.Expires}
}

// A Check is one reason to refuse a launch.
type Check struct {
	Name string
	Test func(Launch) error
}

// Checks returns every check, in the order in which Decide makes them.
func Checks() []Check {
	return []Check{
		{"guest is not root", guestNotRoot},
		{"allowed-shells", shellAllowed},
		{"revoked", notRevoked},
		{"require-claims", claimsPresent},
		{"claim recipient", recipientMatches},
		{"claim shell", shellMatches},
		{"claim expires", notExpired},
	}
}

// Decide returns the first reason to refuse l, or nil.
func (l Launch) Decide() error {
	for _, check := range Checks() {
		if err := check.Test(l); err != nil {
			return err
		}
	}
	return nil
}

func guestNotRoot(l Launch) error {
	if l.Guest.UID == 0 {
		return ErrRootGuest
	}
	if l.Guest.UID == math.MaxUint32 || l.Guest.GID == math.MaxUint32 {
		return fmt.Errorf("user %s has id -1, which to the kernel means no change", l.Guest.Name)
	}
	return nil
}

func shellAllowed(l Launch) error {
	if !slices.Contains(l.Config.AllowedShells, l.Shell) {
		return fmt.Errorf("%w: %.200q", ErrShell, l.Shell)
	}
	return nil
}

// notRevoked looks at every entry, since one that needs no lookup may settle the doubt about another.
func notRevoked(l Launch) (doubt error) {
	for key, entry := range l.Config.Revoked {
		if !entry.Always && !l.Signed.Before(entry.Before) {
			continue
		}
		revoked, err := l.namesGuest(key)
		switch {
		case err != nil:
			doubt = fmt.Errorf("cannot check the entry %s in [exec.revoked]: %w", key, err)
		case revoked && entry.Always:
			return fmt.Errorf("this site has barred user %s, whose right to run jobs %w", l.Guest.Name, ErrRevoked)
		case revoked:
			return fmt.Errorf("what user %s signed before %s %w", l.Guest.Name, stamp(entry.Before), ErrRevoked)
		}
	}
	return doubt
}

// namesGuest also knows the guest by another spelling, such as alice for sssd's alice@example.org.
func (l Launch) namesGuest(key string) (bool, error) {
	if key == l.Guest.Name {
		return true, nil
	}
	if uid, err := strconv.ParseUint(key, 10, 32); err == nil { // it needs no directory
		return uint32(uid) == l.Guest.UID, nil
	}
	user, err := l.Lookup(key)
	if errors.Is(err, account.ErrUnknown) {
		return false, nil
	}
	return user.UID == l.Guest.UID, err
}

func claimsPresent(l Launch) error {
	for _, name := range l.Config.RequireClaims {
		if !l.Claims.Has(name) {
			return fmt.Errorf("%w %s is missing, and exec.require-claims lists it", ErrClaim, name)
		}
	}
	return nil
}

func recipientMatches(l Launch) error {
	if want := l.Claims.Recipient; want != nil && *want != int64(l.Owner.UID) {
		return fmt.Errorf("%w recipient: J is for uid %d, not for %s (uid %d)", ErrClaim, *want, l.Owner.Name, l.Owner.UID)
	}
	return nil
}

func shellMatches(l Launch) error {
	if want := l.Claims.Shell; want != nil && *want != l.Shell {
		return fmt.Errorf("%w shell: J is for %.200q, not for %.200q", ErrClaim, *want, l.Shell)
	}
	return nil
}

func notExpired(l Launch) error { return l.Claims.CheckExpiry(l.Now) }

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
