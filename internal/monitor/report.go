package monitor

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/privsep"
)

// Banner is the version, and then the features.
func Banner(name string) string { return name + " v" + config.Version + "\n+pam" }

// Version is the privileged half of `imp version`.
func Version(p *privsep.Process) { report(p, Banner(p.Name)) }

// Whoami is the privileged half of `imp whoami`.
func Whoami(p *privsep.Process) {
	if unix.Geteuid() != 0 {
		report(p, "")
		return
	}
	report(p, fmt.Sprintf("%s: privileged: %s", p.Name, privsep.IDs()))
}

// report has the front print text, if the config allows anything at all.
func report(p *privsep.Process, text string) {
	m := newMonitor(p)
	defer m.Flush()
	if err := m.configure(); err != nil {
		m.send(privsep.Message{Kind: privsep.Done, Status: privsep.Exit(1), Text: err.Error()})
		return
	}
	for line := range strings.Lines(text) {
		m.send(privsep.Message{Kind: privsep.Print, Text: strings.TrimSuffix(line, "\n")})
	}
	m.send(privsep.Message{Kind: privsep.Done})
}
