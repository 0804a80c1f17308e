package config

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"imp/internal/glome"
	"imp/internal/signature"
	"imp/internal/tomlfile"
)

func decodeSign(t *tomlfile.Table) Sign {
	s := defaultSign()
	s.MaxTTL = t.Int("max-ttl", s.MaxTTL, 1, math.MaxInt64, "seconds")
	s.DefaultType = t.String("default-type", s.DefaultType)
	s.AllowedTypes = t.Strings("allowed-types", s.AllowedTypes)
	if err := signature.Supported(s.DefaultType); err != nil {
		t.Fail("default-type", err.Error())
	}
	if len(s.AllowedTypes) == 0 {
		t.Fail("allowed-types", `is empty; hint: allowed-types = ["munge"]`)
	}
	for _, mechanism := range s.AllowedTypes {
		err := signature.Supported(mechanism)
		if mechanism == "curve" && slices.Contains(s.AllowedTypes, signature.Munge) {
			t.Warn("allowed-types", err.Error()) // the site's munge jobs can still run
		} else if err != nil {
			t.Fail("allowed-types", err.Error())
		}
	}
	if m := t.Table("munge"); m != nil {
		s.Socket = absolute(m, "socket-path", m.String("socket-path", ""))
		s.PreviousSockets = m.Strings("previous-socket-paths", nil)
		for _, path := range s.PreviousSockets {
			absolute(m, "previous-socket-paths", path)
		}
		m.RefuseUnknown()
	}
	t.RefuseUnknownKeys()
	return s
}

func decodeExec(t *tomlfile.Table) Exec {
	e := Exec{
		AllowedUsers:       t.Strings("allowed-users", nil),
		AllowedShells:      t.Strings("allowed-shells", nil),
		AllowUnprivileged:  t.Bool("allow-unprivileged-exec", false),
		PAM:                t.Bool("pam-support", false),
		AllowedEnvironment: t.Strings("allowed-environment", []string{"*"}),
		RequireClaims:      t.Strings("require-claims", nil),
	}
	for _, name := range e.RequireClaims {
		if !slices.Contains(signature.ClaimNames, name) {
			t.Fail("require-claims", fmt.Sprintf("unknown claim %q; hint: the claims are %s", name, strings.Join(signature.ClaimNames, ", ")))
		}
	}
	if revoked := t.Table("revoked"); revoked != nil {
		e.Revoked = map[string]time.Time{}
		for _, user := range revoked.Keys() {
			e.Revoked[user] = revoked.Time(user)
		}
	}
	t.RefuseUnknown() // tables too: a misspelt [exec.revoked] must not pass with a warning
	return e
}

func decodeRun(t *tomlfile.Table) Run {
	r := Run{
		Path:               t.String("path", ""),
		AllowedUsers:       t.Strings("allowed-users", nil),
		AllowedEnvironment: t.Strings("allowed-environment", nil),
	}
	if a := t.Table("approval"); a != nil {
		r.Approval = &Approval{
			PublicKey:     a.String("public-key", ""),
			HostID:        a.String("host-id", ""),
			HostIDType:    a.String("host-id-type", ""),
			URLPrefix:     a.String("url-prefix", ""),
			MinCodeLength: int(a.Int("min-code-length", glome.MinCodeLength, glome.MinCodeLength, 44, "characters")),
			Timeout:       time.Duration(a.Int("timeout", 180, 1, 86400, "seconds")) * time.Second,
		}
		if index := int(a.Int("key-index", 0, 0, 127, "keys")); a.Has("key-index") {
			r.Approval.KeyIndex = &index
		}
		a.RefuseUnknown()
	}
	t.RefuseUnknown()
	return r
}

func decodeAudit(t *tomlfile.Table) Audit {
	a := Audit{Path: absolute(t, "path", t.String("path", "")), Sync: t.Bool("sync", false)}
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
