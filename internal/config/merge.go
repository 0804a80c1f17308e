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
	mergeUnit(m, "sign", root.Table("sign"), &c.Sign, decodeSign, (*Sign).amend)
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

// mergeUnit applies t, which may be nil, to one unit.
func mergeUnit[T Sign | Exec | Run](m merger, unit string, t *tomlfile.Table, into *T, decode func(*tomlfile.Table) T, amend func(*T, *tomlfile.Table)) {
	if t == nil {
		return
	}
	kind, _, _ := strings.Cut(unit, ".")
	keys := t.Keys()
	own := func(key string) bool { return !slices.Contains(subTables, kind+"."+key) }
	if len(m.Origins[unit]) > 0 && len(keys) > 0 && !slices.ContainsFunc(keys, own) {
		m.Amended[unit] = append(m.Amended[unit], m.file)
		amend(into, t)
		return
	}
	delete(m.Amended, unit)
	m.sets(unit)
	*into = decode(t)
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

func (m merger) exec() {
	earlier, private := m.Exec.Revoked, m.Exec.Private
	mergeUnit(m, "exec", m.root.Table("exec"), &m.Exec, decodeExec, (*Exec).amend)
	if len(private.Dirs) > 0 && m.Exec.Private.Dirs == nil {
		m.root.Warn("exec", "drops an earlier file's private folders")
	} else if private.IPC && !m.Exec.Private.IPC && m.Amended["exec"] == nil {
		m.root.Warn("exec", "drops an earlier file's private IPC")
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
		command := m.Run[name]
		mergeUnit(m, "run."+name, commands.Table(name), &command, decodeRun, (*Run).amend)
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
