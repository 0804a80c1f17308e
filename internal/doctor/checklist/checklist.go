// Package checklist collects what a series of checks found, and prints it for
// people and for monitoring.
package checklist

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"imp/internal/cli/fold"
	"imp/internal/hint"
	"imp/internal/safetext"
)

// A Status is a check's outcome. Only a fault fails the list.
type Status string

// The statuses.
const (
	OK      Status = "ok"
	Warning Status = "warning"
	Fault   Status = "fault"
	Skipped Status = "skipped"
)

// A Finding is one thing that a check has to say. Its text is printable and on one line.
type Finding struct {
	Check  string `json:"check"`
	Status Status `json:"status"`
	Detail string `json:"detail"`
	Hint   string `json:"hint,omitempty"`
}

// A List is findings, in the order in which they were made.
type List struct{ Findings []Finding }

// A Check adds findings to a list under one name.
type Check struct {
	name string
	list *List
}

// Check returns the check of that name.
func (l *List) Check(name string) Check { return Check{name, l} }

// An Added is a finding that is on a list.
type Added struct {
	list  *List
	index int
}

// Add adds a finding, unless it is there already.
func (c Check) Add(status Status, format string, args ...any) Added {
	detail := safetext.Line(fmt.Sprintf(format, args...))
	index := slices.IndexFunc(c.list.Findings, func(f Finding) bool {
		return f.Check == c.name && f.Status == status && f.Detail == detail
	})
	if index < 0 {
		index = len(c.list.Findings)
		c.list.Findings = append(c.list.Findings, Finding{Check: c.name, Status: status, Detail: detail})
	}
	return Added{c.list, index}
}

// Hint gives the finding its next step.
func (a Added) Hint(format string, args ...any) {
	a.list.Findings[a.index].Hint = safetext.Line(fmt.Sprintf(format, args...))
}

// Conclude adds an OK, unless the check has found something already.
func (c Check) Conclude(format string, args ...any) {
	for _, f := range c.list.Findings {
		if f.Check == c.name {
			return
		}
	}
	c.Add(OK, format, args...)
}

// Report adds an error, with its own hint. fallback is the hint for an error that has none.
func (c Check) Report(status Status, err error, fallback string) {
	cause, step := hint.Split(err)
	c.Add(status, "%s", cause).Hint("%s", cmp.Or(step, fallback))
}

// Passes reports whether err is nil, and otherwise adds it as a fault.
func (c Check) Passes(err error, fallback string) bool {
	if err != nil {
		c.Report(Fault, err, fallback)
	}
	return err == nil
}

// Count returns how many findings have that status.
func (l *List) Count(status Status) (n int) {
	for _, f := range l.Findings {
		if f.Status == status {
			n++
		}
	}
	return n
}

// Passed reports whether there is no fault and, if strict, no warning.
func (l *List) Passed(strict bool) bool {
	return l.Count(Fault) == 0 && (!strict || l.Count(Warning) == 0)
}

// A Subject is what was checked.
type Subject struct {
	Host    string `json:"host"`
	Version string `json:"version"`
	Digest  string `json:"digest,omitempty"` // of the settings in force
}

// WriteJSON writes the list as one line, in version 1 of its format.
func (l *List) WriteJSON(w io.Writer, subject Subject, strict bool) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(struct {
		V  int  `json:"v"`
		OK bool `json:"ok"`
		Subject
		Findings []Finding `json:"findings"`
	}{1, l.Passed(strict), subject, l.Findings})
}

var colours = map[Status]string{OK: "32", Warning: "33", Fault: "1;31", Skipped: "2"}

// command recognises a hint that is to be pasted into a shell.
var command = regexp.MustCompile(
	`^(chmod|chown|chgrp|echo|getent|ln|mv|rm|sed|setfacl|systemctl|systemd-sysusers|usermod) ` +
		`|^(install|mount|munge) -`)

// WriteText writes each finding and each hint within 80 columns, and then the verdict.
func (l *List) WriteText(w io.Writer, verdict string, colour bool) error {
	const statusWidth, widestName = len(Warning), 17
	width := 0
	for _, f := range l.Findings {
		width = max(width, min(len(f.Check), widestName))
	}
	var b strings.Builder
	indent := statusWidth + 2 + width + 2
	for _, f := range l.Findings {
		text := fold.Prose(fmt.Sprintf("%-*s  %-*s  ", statusWidth, f.Status, width, safetext.Line(f.Check)),
			indent, f.Detail)
		if colour {
			text = "\x1b[" + colours[f.Status] + "m" + string(f.Status) + "\x1b[0m" + text[len(f.Status):]
		}
		b.WriteString(text)
		if lead := strings.Repeat(" ", indent) + "hint: "; command.MatchString(f.Hint) {
			b.WriteString(fold.Command(lead, indent+2, f.Hint))
		} else if f.Hint != "" {
			b.WriteString(fold.Prose(lead, indent+2, f.Hint))
		}
	}
	_, err := fmt.Fprintf(w, "%s\n%s\n", &b, verdict)
	return err
}
