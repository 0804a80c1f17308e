package gateway

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"imp/internal/gateway/connector"
	"imp/internal/hint"
	"imp/internal/safetext"
)

// PrintConnectors describes the named connectors of the gateway whose settings
// are at path, or all. They are sound if none is held up or has set records aside.
func PrintConnectors(w io.Writer, path string, names []string) (sound bool, err error) {
	sound = true
	err = eachConnector(path, names, func(name string, state connector.State) error {
		progress, progressErr := state.Progress()
		refused, refusedErr := state.Refused()
		queued, queuedErr := state.Resending()
		if err := cmp.Or(progressErr, refusedErr, queuedErr); err != nil {
			return err
		}
		fmt.Fprintf(w, "%s: last delivered %s, %d set aside, %d to send again\n", name, safetext.Line(cmp.Or(progress.Last, "nothing")), len(refused), len(queued))
		if progress.Problem != "" {
			fmt.Fprintln(w, "  held up:", safetext.Line(progress.Problem))
		}
		for _, r := range refused {
			fmt.Fprintf(w, "  %s %s %s\n", r.Time.Format(time.RFC3339), safetext.Line(r.ID), safetext.Line(r.Reason))
		}
		sound = sound && progress.Problem == "" && len(refused) == 0
		return nil
	})
	return sound, err
}

// Resend queues again these records that a connector has set aside, or all, and counts them.
func Resend(path, name string, ids []string) (queued int, err error) {
	err = eachConnector(path, []string{name}, func(_ string, state connector.State) error {
		if len(ids) == 0 {
			refused, err := state.Refused()
			if err != nil {
				return err
			}
			for _, r := range refused {
				ids = append(ids, r.ID)
			}
		}
		for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
			if err := state.Resend(id); err != nil {
				return err
			}
			queued++
		}
		return nil
	})
	return queued, err
}

// eachConnector visits the named connectors, or all.
func eachConnector(path string, names []string, visit func(string, connector.State) error) error {
	c, err := ReadConfig(path)
	if err != nil {
		return err
	}
	var known []string
	for _, each := range c.Connectors {
		known = append(known, each.Name)
	}
	if len(known) == 0 {
		return fmt.Errorf("%s has no [connector.NAME]", path)
	}
	root, err := os.OpenRoot(c.StateDir)
	if err != nil {
		return hint.Add(fmt.Errorf("state-dir: %w", err), "once the gateway has run, root and its own user may read it")
	}
	defer root.Close()
	if len(names) == 0 {
		names = known
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return hint.Add(fmt.Errorf("%s has no connector %q", path, name), "it has %q", known)
		}
		if err := visit(name, connector.StateOf(root, name)); err != nil {
			return fmt.Errorf("connector %s: %w", name, err)
		}
	}
	return nil
}
