package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"time"

	"imp/internal/gateway"
	"imp/internal/gateway/connector"
	"imp/internal/safetext"
)

func init() {
	register(command{
		name:    "connector status",
		args:    "[--config FILE] [NAME]",
		summary: "Show what holds the gateway's connectors up, and the records set aside",
		example: "imp-client connector status billing",
		setup: func(flags *flag.FlagSet) func([]string) error {
			path := gatewayConfigFlag(flags)
			return func(args []string) error {
				if len(args) > 1 {
					return usageError("at most one NAME")
				}
				return eachConnector(*path, args, printConnector)
			}
		},
	})
	register(command{
		name:    "connector resend",
		args:    "[--config FILE] NAME [ID...]",
		summary: "Have a connector send records that were set aside again: these, or all",
		example: "imp-client connector resend billing",
		setup: func(flags *flag.FlagSet) func([]string) error {
			path := gatewayConfigFlag(flags)
			return func(args []string) error {
				if len(args) == 0 {
					return usageError("NAME required")
				}
				return eachConnector(*path, args[:1], func(_ string, state connector.State) error { return resend(state, args[1:]) })
			}
		},
	})
}

// eachConnector visits the named connectors, or all. It goes on after errReported.
func eachConnector(path string, names []string, visit func(string, connector.State) error) (reported error) {
	c, err := gateway.ReadConfig(path)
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
		return fmt.Errorf("state-dir: %w; hint: once the gateway has run, root and its own user may read it", err)
	}
	defer root.Close()
	if len(names) == 0 {
		names = known
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return fmt.Errorf("%s has no connector %q; hint: it has %q", path, name, known)
		}
		if err := visit(name, connector.StateOf(root, name)); errors.Is(err, errReported) {
			reported = err
		} else if err != nil {
			return fmt.Errorf("connector %s: %w", name, err)
		}
	}
	return reported
}

func printConnector(name string, state connector.State) error {
	progress, progressErr := state.Progress()
	refused, refusedErr := state.Refused()
	queued, queuedErr := state.Resending()
	if err := cmp.Or(progressErr, refusedErr, queuedErr); err != nil {
		return err
	}
	fmt.Printf("%s: last delivered %s, %d set aside, %d to send again\n", name, safetext.Line(cmp.Or(progress.Last, "nothing")), len(refused), len(queued))
	if progress.Problem != "" {
		fmt.Println("  held up:", safetext.Line(progress.Problem))
	}
	for _, r := range refused {
		fmt.Printf("  %s %s %s\n", r.Time.Format(time.RFC3339), safetext.Line(r.ID), safetext.Line(r.Reason))
	}
	if progress.Problem != "" || len(refused) > 0 {
		return errReported
	}
	return nil
}

func resend(state connector.State, ids []string) error {
	if len(ids) == 0 {
		refused, err := state.Refused()
		if err != nil {
			return err
		}
		for _, r := range refused {
			ids = append(ids, r.ID)
		}
	}
	for _, id := range ids {
		if err := state.Resend(id); err != nil {
			return err
		}
	}
	_, err := fmt.Printf("%d to send again\n", len(ids))
	return err
}
