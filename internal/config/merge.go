package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"imp/internal/config/tomlfile"
)

// subTables names the tables that each kind of unit can hold.
var subTables = []string{"sign.munge", "exec.revoked", "exec.private", "run.approval"}

// Merge applies one file: each unit in it replaces the earlier one whole. But a
// table that holds nothing except sub-tables only amends those, so that a
// revocation added in imp.toml does not take the site's [exec] away.
// After an error c is not fit for use.
func (c *Config) Merge(f File, data []byte) error {
	root, err := tomlfile.Parse(f.Path, data)
	if err != nil {
		return err
	}
	m := merger{c, f.Path, root}
	m.sign()
	if f.SignOnly {
		root.RefuseMisspelt() // [Sign] must not leave the defaults in force
	} else {
		m.top()
		m.exec()
		m.audit()
		m.run()
		root.RefuseUnknownKeys()
	}
	c.Warnings = append(c.Warnings, root.Warnings()...)
	return root.Err()
}

type merger struct {
	*Config
	file string
	root *tomlfile.Table
}

func (m merger) sets(unit string) { m.Origins[unit] = append(m.Origins[unit], m.file) }

// setsWhole notes what t sets, and reports whether that is more than sub-tables.
func (m merger) setsWhole(unit string, t *tomlfile.Table) bool {
	kind, _, _ := strings.Cut(unit, ".")
	keys := t.Keys()
	own := func(key string) bool { return !slices.Contains(subTables, kind+"."+key) }
	if len(m.Origins[unit]) > 0 && len(keys) > 0 && !slices.ContainsFunc(keys, own) {
		m.Amended[unit] = append(m.Amended[unit], m.file)
		return false
	}
	delete(m.Amended, unit)
	m.sets(unit)
	return true
}

func (m merger) top() {
	if level := m.root.String("log-level", m.LogLevel); !slices.Contains([]string{"warning", "info", "debug"}, level) {
		m.root.Warn("log-level", fmt.Sprintf("unknown log-level %q, ignored; hint: use warning, info or debug", level))
	} else if m.root.Has("log-level") {
		m.LogLevel = level
		m.sets("log-level")
	}
	m.AllowSudo = m.root.Bool("allow-sudo", m.AllowSudo)
	if m.root.Has("allow-sudo") {
		m.sets("allow-sudo")
	}
}

func (m merger) sign() {
	switch t := m.root.Table("sign"); {
	case t == nil:
	case m.setsWhole("sign", t):
		m.Sign = decodeSign(t)
	default:
		m.Sign.amend(t)
	}
}

func (m merger) exec() {
	earlier, private := m.Exec.Revoked, m.Exec.PrivateDirs
	switch t := m.root.Table("exec"); {
	case t == nil:
	case m.setsWhole("exec", t):
		m.Exec = decodeExec(t)
	default:
		m.Exec.amend(t)
	}
	if len(private) > 0 && m.Exec.PrivateDirs == nil {
		m.root.Warn("exec", "drops an earlier file's private folders")
	}
	for _, user := range slices.Sorted(maps.Keys(earlier)) {
		if m.Exec.Revoked[user].Before(earlier[user]) {
			m.root.Warn("exec", "drops an earlier file's revocation of "+user)
		}
	}
}

func (m merger) audit() {
	if t := m.root.Table("audit"); t != nil {
		m.Audit = decodeAudit(t)
		m.sets("audit")
	}
}

func (m merger) run() {
	commands := m.root.Table("run")
	if commands == nil {
		return
	}
	for _, name := range commands.Keys() {
		t := commands.Table(name)
		if t == nil {
			continue
		}
		command := m.Run[name]
		if m.setsWhole("run."+name, t) {
			command = decodeRun(t)
		} else {
			command.amend(t)
		}
		if m.Run[name].Approval != nil && command.Approval == nil {
			commands.Warn(name, "drops the approval that an earlier file requires")
		}
		m.Run[name] = command
	}
}

// checkApprovals refuses an approval for a command that no file defines: if its
// name is misspelt, the command that was meant would run without.
func (c *Config) checkApprovals() error {
	for name, command := range c.Run {
		if command.Approval != nil && command.Path == "" && command.AllowedUsers == nil {
			files := c.Origins["run."+name]
			return fmt.Errorf("%s: run.%s.approval: no file defines [run.%[2]s]", files[len(files)-1], name)
		}
	}
	return nil
}
