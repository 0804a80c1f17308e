package monitor

import "imp/internal/privsep"

// Version is the privileged half of `imp version`.
func Version(p *privsep.Process) { report(p, "") }

// Whoami is the privileged half of `imp whoami`.
func Whoami(p *privsep.Process) { report(p, p.Name+": privileged: "+p.IDs()) }

// report lets the front print, if the config allows anything at all. What it
// says of its own privilege comes first.
func report(p *privsep.Process, privilege string) {
	m, done := newMonitor(p), privsep.Message{Kind: privsep.Done}
	if err := m.configure(); err != nil {
		done.Status, done.Text = privsep.Exit(1), err.Error()
	} else if m.privileged && privilege != "" {
		m.send(privsep.Message{Kind: privsep.Print, Text: privilege})
	}
	m.send(done)
	m.Flush()
}
