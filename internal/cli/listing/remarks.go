package listing

import (
	"fmt"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"imp/internal/safetext"
	"imp/internal/trail"
	"imp/internal/trail/proc"
	"imp/internal/trail/scan"
)

// remarks include the flags that nothing else in the row shows, if those have no column.
func (t *Table) remarks(l *trail.Launch) (text string) {
	last, flags := l.Last(), ""
	if !t.flagged {
		flags = strings.Join(t.flags(l), ",")
	}
	for _, remark := range [...]string{
		causeRemark(last), flags, l.Fault, last.Reason, memoryRemark(last), stuckRemark(l), stateRemark(l.Process),
	} {
		if remark != "" {
			text += " # " + safetext.Line(remark)
		}
	}
	return strings.TrimPrefix(text, " ")
}

// causeRemark leaves a lack of memory to memoryRemark.
func causeRemark(last *scan.Outline) string {
	cause, signal := trail.CauseOf(last), signalRemark(last)
	if cause == "" || cause == trail.OutOfMemory {
		return signal
	}
	return strings.TrimSuffix(string(cause)+", "+signal, ", ")
}

// signalRemark also reads a status above 128 as shells write it, and flux-shell for its tasks.
func signalRemark(last *scan.Outline) string {
	number := last.Signal
	if number == 0 && last.Exit != nil && *last.Exit > 128 {
		number = *last.Exit - 128
	}
	if number <= 0 || number > 64 {
		return ""
	}
	return unix.SignalName(syscall.Signal(number))
}

func memoryRemark(last *scan.Outline) string {
	switch {
	case last.Cgroup.OOMKills <= 0:
		return ""
	case last.PeakBytes() <= 0:
		return "out of memory"
	}
	return fmt.Sprintf("out of memory, at a peak of %.0f MiB", float64(last.PeakBytes())/(1<<20))
}

func stuckRemark(l *trail.Launch) string {
	if l.Stuck() == nil {
		return ""
	}
	return strings.TrimSuffix("stuck after SIGKILL: "+l.Stuck().Stuck.String(), ": ")
}

func stateRemark(p proc.Status) string {
	if p.PID != 0 {
		return fmt.Sprint(p.State, ", pid ", p.PID)
	}
	return string(p.State)
}
