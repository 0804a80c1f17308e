package doctor

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/exec"
	"time"

	"imp/internal/doctor/checklist"
	"imp/internal/hint"
	"imp/internal/sweep"
)

const (
	sweepTimer = "imp-sweep.timer"

	// sweepOverdue is many turns of the timer. Housekeeping sweeps only after a job, and a node can be idle.
	sweepOverdue, housekeepingOverdue = time.Hour, 7 * 24 * time.Hour
)

// checkLeftovers names what ended jobs have left, unless the next sweep can be expected to take it.
func (e *exam) checkLeftovers(c checklist.Check, usesDisk bool) {
	last := sweep.LastState()
	survey := sweep.Look(sweep.Places(e.config, last))
	defer survey.Close()
	for _, err := range survey.Failures {
		c.Report(warning, err, "mend that, and run imp-client sweep")
	}
	var old []*sweep.Leftover
	for _, l := range survey.Leftovers {
		failure, hasFailed := last.Failed[l.Path]
		switch {
		case errors.Is(l.Stays, sweep.ErrInUse):
			cause, step := hint.Split(l.Stays)
			c.Add(warning, "%s has lost its monitor, but stays: %s", l.Path, cause).Hint("%s", step)
		case hasFailed:
			c.Add(warning, "the last sweep left %s: %s", l.Path, failure.Cause).
				Hint("%s", cmp.Or(failure.Hint, "mend that, and run imp-client sweep"))
		case time.Since(l.Made) > sweepOverdue:
			old = append(old, l)
		}
	}
	if len(old) > 0 {
		c.Add(warning, "old leftovers of ended jobs have not been swept: %d, such as %s", len(old), old[0].Path).
			Hint("run imp-client sweep")
	}
	if usesDisk || len(survey.Leftovers) > 0 {
		checkSweeper(c, last.Time)
	}
}

func checkSweeper(c checklist.Check, last time.Time) {
	const nothing = "nothing sweeps the private folders that a killed monitor or a power cut leaves on a disk"
	since := "imp-client sweep has never run"
	if !last.IsZero() {
		since = "imp-client sweep last ended at " + last.Format(time.RFC3339)
	}
	switch runs, known := sweepTimerRuns(); {
	case known && !runs:
		c.Add(warning, "%s: %s is not active", nothing, sweepTimer).Hint("systemctl enable --now %s", sweepTimer)
	case known && time.Since(last) > sweepOverdue:
		c.Add(warning, "%s is active, but %s", sweepTimer, since).Hint("systemctl status imp-sweep.service")
	case time.Since(last) > housekeepingOverdue:
		c.Add(warning, "%s: %s", nothing, since).Hint("call imp-client sweep at boot, and from housekeeping")
	}
}

// sweepTimerRuns asks systemd. The answer is not known if the node has none, or it does not answer.
func sweepTimerRuns() (runs, known bool) {
	if _, err := os.Stat("/run/systemd/system"); err != nil {
		return false, false
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	state, err := exec.CommandContext(ctx, "/bin/systemctl", "show", "--property=ActiveState", sweepTimer).Output()
	return string(state) == "ActiveState=active\n", err == nil
}
