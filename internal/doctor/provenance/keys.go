package provenance

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"imp/internal/config"
)

// settingsOf lists every key. One with neither value nor default is left out.
func settingsOf(c *config.Config) []Setting {
	var list []Setting
	t := table{list: &list}
	t.text("log-level", c.LogLevel)
	t.flag("allow-sudo", c.AllowSudo)
	t.in("sign").sign(c.Sign)
	t.in("exec").exec(c.Exec)
	t.in("audit").audit(c.Audit)
	for _, name := range slices.Sorted(maps.Keys(c.Run)) {
		t.in("run").in(name).run(c.Run[name])
	}
	return list
}

func (t table) audit(a config.Audit) {
	t.optional("path", a.Path)
	t.flag("sync", a.Sync)
	t.text("on-failure", map[bool]string{false: "refuse", true: "warn"}[a.Warn])
}

func (t table) sign(s config.Sign) {
	t.number("max-ttl", s.MaxTTL)
	t.text("default-type", s.DefaultType)
	t.texts("allowed-types", s.AllowedTypes)
	t.in("munge").optional("socket-path", s.Socket)
	t.in("munge").texts("previous-socket-paths", s.PreviousSockets)
}

func (t table) exec(e config.Exec) {
	t.texts("allowed-users", e.AllowedUsers)
	t.texts("allowed-shells", e.AllowedShells)
	t.flag("allow-unprivileged-exec", e.AllowUnprivileged)
	t.flag("pam-support", e.PAM)
	t.flag("raise-exceptions", e.RaiseExceptions)
	t.flag("kill-leftovers", e.KillLeftovers)
	t.texts("allowed-environment", e.AllowedEnvironment)
	t.texts("require-claims", e.RequireClaims)
	t.in("private").private(e.Private)
	for _, user := range slices.Sorted(maps.Keys(e.Revoked)) {
		if r := e.Revoked[user]; r.Before.IsZero() {
			t.in("revoked").flag(user, r.Always)
		} else {
			at := r.Before.Format(time.RFC3339Nano)
			t.in("revoked").add(user, at, []byte(`"`+at+`"`))
		}
	}
}

func (t table) private(p config.Private) {
	t.texts("dirs", p.Dirs)
	t.pairs("backing", p.Backing)
	t.pairs("size", p.Size)
	t.flag("ipc", p.IPC)
}

func (t table) run(r config.Run) {
	t.optional("path", r.Path)
	t.texts("allowed-users", r.AllowedUsers)
	t.texts("allowed-environment", r.AllowedEnvironment)
	t.flag("journal-only", r.JournalOnly)
	if a, t := r.Approval, t.in("approval"); a != nil {
		t.optional("public-key", a.PublicKey)
		if a.KeyIndex != nil {
			t.number("key-index", int64(*a.KeyIndex))
		}
		t.optional("host-id", a.HostID)
		t.optional("host-id-type", a.HostIDType)
		t.optional("url-prefix", a.URLPrefix)
		t.number("min-code-length", int64(a.MinCodeLength))
		t.number("timeout", int64(a.Timeout/time.Second))
	}
}

// A table adds settings to a list, under its path.
type table struct {
	path []string
	list *[]Setting
}

func (t table) in(name string) table { return table{append(slices.Clip(t.path), name), t.list} }

func (t table) add(key, toml string, asJSON []byte) {
	path := t.in(key).path
	*t.list = append(*t.list, Setting{Key: dotted(path), Value: asJSON, path: path, toml: toml})
}

func (t table) flag(key string, value bool) {
	t.add(key, strconv.FormatBool(value), strconv.AppendBool(nil, value))
}

func (t table) number(key string, value int64) {
	t.add(key, strconv.FormatInt(value, 10), strconv.AppendInt(nil, value, 10))
}

func (t table) text(key, value string) {
	asJSON, _ := json.Marshal(value)
	t.add(key, tomlString(value), asJSON)
}

func (t table) optional(key, value string) {
	if value != "" {
		t.text(key, value)
	}
}

func (t table) texts(key string, values []string) {
	items := make([]string, len(values))
	for i, value := range values {
		items[i] = tomlString(value)
	}
	asJSON, _ := json.Marshal(append([]string{}, values...))
	t.add(key, "["+strings.Join(items, ", ")+"]", asJSON)
}

// pairs adds a table as one value, since a later file replaces it whole.
func (t table) pairs(key string, values map[string]string) {
	var items []string
	object := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		items = append(items, " "+tomlString(name)+" = "+tomlString(values[name]))
		object[name] = values[name]
	}
	asJSON, _ := json.Marshal(object)
	if items == nil {
		t.add(key, "{}", asJSON)
	} else {
		t.add(key, "{"+strings.Join(items, ",")+" }", asJSON)
	}
}

var bareKey = regexp.MustCompile(`^[-\w]+$`)

// tomlString quotes text, and escapes all that a terminal would not simply print.
func tomlString(text string) string {
	quoted := []byte{'"'}
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			quoted = append(quoted, '\\', byte(r))
		case strconv.IsPrint(r):
			quoted = append(quoted, string(r)...)
		case r <= 0xffff:
			quoted = fmt.Appendf(quoted, `\u%04X`, r)
		default:
			quoted = fmt.Appendf(quoted, `\U%08X`, r)
		}
	}
	return string(append(quoted, '"'))
}
