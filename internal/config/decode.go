package config

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"imp/internal/config/tomlfile"
	"imp/internal/envelope"
	"imp/internal/glome"
)

func decodeSign(t *tomlfile.Table) Sign {
	s := defaultSign()
	s.MaxTTL = t.Int("max-ttl", s.MaxTTL, 1, math.MaxInt64, "seconds")
	s.DefaultType = t.String("default-type", s.DefaultType)
	s.AllowedTypes = t.Strings("allowed-types", s.AllowedTypes)
	if err := envelope.Supported(s.DefaultType); err != nil {
		t.Fail("default-type", err.Error())
	}
	if len(s.AllowedTypes) == 0 {
		t.Fail("allowed-types", `is empty; hint: allowed-types = ["munge"]`)
	}
	for _, mechanism := range s.AllowedTypes {
		err := envelope.Supported(mechanism)
		if mechanism == "curve" && slices.Contains(s.AllowedTypes, envelope.Munge) {
			t.Warn("allowed-types", err.Error()) // the site's munge jobs can still run
		} else if err != nil {
			t.Fail("allowed-types", err.Error())
		}
	}
	s.amend(t)
	t.RefuseUnknownKeys()
	return s
}

// amend takes in the keys of t's sub-table, as those of Exec and Run do.
func (s *Sign) amend(t *tomlfile.Table) {
	if m := t.Table("munge"); m != nil {
		s.Socket = absolute(m, "socket-path", m.String("socket-path", s.Socket))
		s.PreviousSockets = m.Strings("previous-socket-paths", s.PreviousSockets)
		for _, path := range s.PreviousSockets {
			absolute(m, "previous-socket-paths", path)
		}
		m.RefuseUnknown()
	}
}

func decodeExec(t *tomlfile.Table) Exec {
	e := Exec{
		AllowedUsers:       t.Strings("allowed-users", nil),
		AllowedShells:      t.Strings("allowed-shells", nil),
		AllowUnprivileged:  t.Bool("allow-unprivileged-exec", false),
		PAM:                t.Bool("pam-support", false),
		RaiseExceptions:    t.Bool("raise-exceptions", true),
		KillLeftovers:      t.Bool("kill-leftovers", false),
		AllowedEnvironment: t.Strings("allowed-environment", []string{"*"}),
		RequireClaims:      t.Strings("require-claims", nil),
	}
	for _, name := range e.RequireClaims {
		if !slices.Contains(envelope.ClaimNames, name) {
			t.Fail("require-claims", fmt.Sprintf("unknown claim %q; hint: the claims are %s", name, strings.Join(envelope.ClaimNames, ", ")))
		}
	}
	e.amend(t)
	t.RefuseUnknown() // tables too: a misspelt [exec.revoked] must not pass with a warning
	return e
}

func (e *Exec) amend(t *tomlfile.Table) {
	if revoked := t.Table("revoked"); revoked != nil {
		all := map[string]time.Time{}
		maps.Copy(all, e.Revoked)
		for _, user := range revoked.Keys() {
			all[user] = revoked.Time(user)
		}
		e.Revoked = all
	}
	if private := t.Table("private"); private != nil {
		e.Private.amend(private)
	}
}

func decodeRun(t *tomlfile.Table) Run {
	r := Run{
		Path:               t.String("path", ""),
		AllowedUsers:       t.Strings("allowed-users", nil),
		AllowedEnvironment: t.Strings("allowed-environment", nil),
		JournalOnly:        t.Bool("journal-only", false),
	}
	r.amend(t)
	t.RefuseUnknown()
	return r
}

func (r *Run) amend(t *tomlfile.Table) {
	a := t.Table("approval")
	if a == nil {
		return
	}
	was := cmp.Or(r.Approval, &Approval{MinCodeLength: glome.MinCodeLength, Timeout: 3 * time.Minute})
	r.Approval = &Approval{
		PublicKey:     a.String("public-key", was.PublicKey),
		KeyIndex:      was.KeyIndex,
		HostID:        a.String("host-id", was.HostID),
		HostIDType:    a.String("host-id-type", was.HostIDType),
		URLPrefix:     a.String("url-prefix", was.URLPrefix),
		MinCodeLength: int(a.Int("min-code-length", int64(was.MinCodeLength), glome.MinCodeLength, 44, "characters")),
		Timeout:       time.Duration(a.Int("timeout", int64(was.Timeout.Seconds()), 1, 86400, "seconds")) * time.Second,
	}
	if index := int(a.Int("key-index", 0, 0, 127, "keys")); a.Has("key-index") {
		r.Approval.KeyIndex = &index
	}
	a.RefuseUnknown()
}

func decodeAudit(t *tomlfile.Table) Audit {
	a := Audit{Path: absolute(t, "path", t.String("path", "")), Sync: t.Bool("sync", false)}
	onFailure := t.String("on-failure", "refuse")
	if a.Warn = onFailure == "warn"; !a.Warn && onFailure != "refuse" {
		t.Fail("on-failure", `must be "refuse" or "warn"`)
	}
	t.RefuseUnknown()
	return a
}

// absolute refuses a path that would depend on the caller's working directory.
func absolute(t *tomlfile.Table, key, path string) string {
	if t.Has(key) && !strings.HasPrefix(path, "/") {
		t.Fail(key, fmt.Sprintf("%q must be an absolute path", path))
	}
	return path
}
