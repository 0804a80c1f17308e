package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"imp/internal/tomlfile"
)

// SubTable names the table that a unit can hold, as "revoked" for "exec".
func SubTable(unit string) string {
	kind, _, _ := strings.Cut(unit, ".")
	switch kind {
	case "sign":
		return "munge"
	case "exec":
		return "revoked"
	case "run":
		return "approval"
	}
	return ""
}

// Merge applies one file: each unit in it replaces the earlier one whole. But a
// table that holds nothing except its sub-table replaces only that, so that a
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

// setsWhole notes what t sets, and reports whether that is more than its sub-table.
func (m merger) setsWhole(unit string, t *tomlfile.Table) bool {
	sub := SubTable(unit)
	if len(m.Origins[unit]) > 0 && slices.Equal(t.Keys(), []string{sub}) {
		m.sets(unit + "." + sub)
		return false
	}
	delete(m.Origins, unit+"."+sub)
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
	if t := m.root.Table("sign"); t != nil {
		sign := decodeSign(t)
		if m.setsWhole("sign", t) {
			m.Sign = sign
		}
		m.Sign.Socket, m.Sign.PreviousSockets = sign.Socket, sign.PreviousSockets
	}
}

func (m merger) exec() {
	t := m.root.Table("exec")
	if t == nil {
		return
	}
	exec := decodeExec(t)
	for _, user := range slices.Sorted(maps.Keys(m.Exec.Revoked)) {
		if _, kept := exec.Revoked[user]; !kept {
			m.root.Warn("exec", "drops an earlier file's revocation of "+user)
		}
	}
	if m.setsWhole("exec", t) {
		m.Exec = exec
	}
	m.Exec.Revoked = exec.Revoked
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
		inForce, command := m.Run[name], decodeRun(t)
		if inForce.Approval != nil && command.Approval == nil {
			commands.Warn(name, "drops the approval that an earlier file requires")
		}
		if m.setsWhole("run."+name, t) {
			inForce = command
		}
		inForce.Approval = command.Approval
		m.Run[name] = inForce
	}
}
