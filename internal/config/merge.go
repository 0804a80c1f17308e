package config

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"imp/internal/config/tomlfile"
	"imp/internal/envelope"
	"imp/internal/glome"
	"imp/internal/hint"
)

// The keys of [exec] and of [run.NAME] that the C IMP does not know.
var (
	OwnExecKeys = []string{
		"raise-exceptions", "kill-leftovers", "allowed-environment", "require-claims", "revoked", "private",
	}
	OwnRunKeys = []string{"journal-only", "approval"}
)

// Merge applies one file. Each key is decoded with the value that stands if the file leaves it out. For a key
// that the C IMP knows, that is its default, because the C IMP replaces a table whole. For a key of our own,
// it is the value so far. After an error c is not fit for use.
func (c *Config) Merge(f File, data []byte) error {
	root, err := tomlfile.Parse(f.Path, data)
	if err != nil {
		return err
	}
	root.Within("sign", c.sign)
	if f.SignOnly {
		root.RefuseMisspelt() // [Sign] must not leave the defaults in force
	} else {
		c.top(root)
	}
	c.Warnings = append(c.Warnings, root.Warnings()...)
	return root.Err()
}

func (c *Config) noteOrigin(unit string, t *tomlfile.Table) {
	c.Origins[unit] = append(c.Origins[unit], t.File())
}

// replaces reports whether t replaces the keys that the C IMP knows. It does, unless it only adds the keys in adding.
func replaces(t *tomlfile.Table, adding ...string) bool {
	keys := t.Keys()
	return len(keys) == 0 || slices.ContainsFunc(keys, func(key string) bool { return !slices.Contains(adding, key) })
}

func (c *Config) top(root *tomlfile.Table) {
	if level := root.String("log-level", c.LogLevel); level != "warning" && level != "info" && level != "debug" {
		unknown := fmt.Errorf("unknown log-level %q, ignored", level)
		root.Warn("log-level", hint.Add(unknown, "use warning, info or debug"))
	} else {
		c.LogLevel = level
	}
	c.AllowSudo = root.Bool("allow-sudo", c.AllowSudo)
	if root.Has("allow-sudo") {
		c.noteOrigin("allow-sudo", root)
	}
	root.Within("exec", c.exec)
	root.Within("audit", c.audit)
	root.Within("run", func(commands *tomlfile.Table) {
		for _, name := range commands.Keys() {
			commands.Within(name, func(t *tomlfile.Table) { c.run(name, t) })
		}
	})
	root.RefuseUnknownKeys()
}

func (c *Config) sign(t *tomlfile.Table) {
	s := &c.Sign
	if replaces(t, "munge") {
		c.noteOrigin("sign", t)
		s.MaxTTL = t.Int("max-ttl", defaultMaxTTL, 1, math.MaxInt64, "seconds")
		s.DefaultType = t.String("default-type", envelope.Munge)
		s.AllowedTypes = t.Strings("allowed-types", []string{envelope.Munge})
		s.Socket = ""
		s.checkTypes(t)
	}
	if munge := t.Table("munge"); munge != nil {
		c.noteOrigin("sign.munge", t)
		s.Socket = absolute(munge, "socket-path", munge.String("socket-path", s.Socket))
		s.PreviousSockets = munge.Strings("previous-socket-paths", s.PreviousSockets)
		for _, path := range s.PreviousSockets {
			absolute(munge, "previous-socket-paths", path)
		}
		munge.RefuseUnknown()
	}
	t.RefuseUnknownKeys()
}

func (s *Sign) checkTypes(t *tomlfile.Table) {
	if err := envelope.Supported(s.DefaultType); err != nil {
		t.Refuse("default-type", err)
	}
	if len(s.AllowedTypes) == 0 {
		t.Refuse("allowed-types", hint.New("is empty", `allowed-types = ["munge"]`))
	}
	for _, mechanism := range s.AllowedTypes {
		err := envelope.Supported(mechanism)
		if mechanism == "curve" && slices.Contains(s.AllowedTypes, envelope.Munge) {
			t.Warn("allowed-types", err) // the site's munge jobs can still run
		} else if err != nil {
			t.Refuse("allowed-types", err)
		}
	}
}

func (c *Config) exec(t *tomlfile.Table) {
	e := &c.Exec
	if replaces(t, OwnExecKeys...) {
		c.noteOrigin("exec", t)
		e.AllowedUsers = t.Strings("allowed-users", nil)
		e.AllowedShells = t.Strings("allowed-shells", nil)
		e.AllowUnprivileged = t.Bool("allow-unprivileged-exec", false)
		e.PAM = t.Bool("pam-support", false)
	}
	e.RaiseExceptions = t.Bool("raise-exceptions", e.RaiseExceptions)
	e.KillLeftovers = t.Bool("kill-leftovers", e.KillLeftovers)
	e.AllowedEnvironment = t.Strings("allowed-environment", e.AllowedEnvironment)
	e.RequireClaims = t.Strings("require-claims", e.RequireClaims)
	for _, name := range e.RequireClaims {
		if !slices.Contains(envelope.ClaimNames, name) {
			claims := strings.Join(envelope.ClaimNames, ", ")
			t.Refuse("require-claims", hint.New(fmt.Sprintf("unknown claim %q", name), "the claims are "+claims))
		}
	}
	if revoked := t.Table("revoked"); revoked != nil {
		c.noteOrigin("exec.revoked", t)
		for _, user := range revoked.Keys() {
			before, always := revoked.TimeOrBool(user)
			e.Revoked[user] = Revocation{before, always}
		}
	}
	t.Within("private", c.private)
	t.RefuseUnknown() // tables too: a misspelt [exec.revoked] must not pass with a warning
}

// private lets a folder that leaves dirs take along what earlier files said of it.
func (c *Config) private(t *tomlfile.Table) {
	c.noteOrigin("exec.private", t)
	earlier := c.Exec.Private
	c.Exec.Private.amend(t)
	for _, dir := range earlier.Dirs {
		if !slices.Contains(c.Exec.Private.Dirs, dir) {
			delete(earlier.Backing, dir)
			delete(earlier.Size, dir)
		}
	}
}

func (c *Config) run(name string, t *tomlfile.Table) {
	r := c.Run[name]
	if replaces(t, OwnRunKeys...) {
		c.noteOrigin("run."+name, t)
		r.Path = t.String("path", "")
		r.AllowedUsers = t.Strings("allowed-users", nil)
		r.AllowedEnvironment = t.Strings("allowed-environment", nil)
	}
	r.JournalOnly = t.Bool("journal-only", r.JournalOnly)
	if approval := t.Table("approval"); approval != nil {
		c.noteOrigin("run."+name+".approval", t)
		if r.Approval == nil {
			r.Approval = &Approval{MinCodeLength: glome.MinCodeLength, Timeout: 3 * time.Minute}
		}
		r.Approval.amend(approval)
	}
	t.RefuseUnknown()
	c.Run[name] = r
}

func (a *Approval) amend(t *tomlfile.Table) {
	a.PublicKey = t.String("public-key", a.PublicKey)
	a.HostID = t.String("host-id", a.HostID)
	a.HostIDType = t.String("host-id-type", a.HostIDType)
	a.URLPrefix = t.String("url-prefix", a.URLPrefix)
	a.MinCodeLength = int(t.Int("min-code-length", int64(a.MinCodeLength), glome.MinCodeLength, 44, "characters"))
	a.Timeout = time.Duration(t.Int("timeout", int64(a.Timeout.Seconds()), 1, 86400, "seconds")) * time.Second
	if index := int(t.Int("key-index", 0, 0, 127, "keys")); t.Has("key-index") {
		a.KeyIndex = &index
	}
	t.RefuseUnknown()
}

func (c *Config) audit(t *tomlfile.Table) {
	a := &c.Audit
	if t.Has("path") {
		c.noteOrigin("audit", t)
	}
	a.Path = absolute(t, "path", t.String("path", a.Path))
	a.Sync = t.Bool("sync", a.Sync)
	if onFailure := t.String("on-failure", "refuse"); onFailure != "refuse" && onFailure != "warn" {
		t.Fail("on-failure", `must be "refuse" or "warn"`)
	} else if t.Has("on-failure") {
		a.Warn = onFailure == "warn"
	}
	t.RefuseUnknown()
}

// absolute refuses a path that would depend on the caller's working directory.
func absolute(t *tomlfile.Table, key, path string) string {
	if t.Has(key) && !strings.HasPrefix(path, "/") {
		t.Fail(key, fmt.Sprintf("%q must be an absolute path", path))
	}
	return path
}

// checkApprovals refuses an approval for a command that no file defines: if its
// name is misspelt, the command that was meant would run without.
func (c *Config) checkApprovals() error {
	for name, command := range c.Run {
		if command.Approval != nil && c.Origins["run."+name] == nil {
			file := c.Origin("run." + name + ".approval")
			err := fmt.Errorf("%s: run.%s.approval: no file defines [run.%[2]s]", file, name)
			return &tomlfile.Fault{Place: file, Err: err}
		}
	}
	return nil
}
