package main

import (
	"errors"
	"flag"
	"fmt"
	"os"

	"imp/internal/config"
	"imp/internal/hint"
	"imp/internal/safetext"
	"imp/internal/sweep"
)

func init() {
	register(command{
		name:    "sweep",
		args:    "[--dry-run] [FOLDER...]",
		summary: "Remove the private folders that ended jobs have left",
		example: "sudo imp-client sweep --dry-run\nsudo imp-client sweep /old/backing",
		setup: func(flags *flag.FlagSet) func([]string) error {
			dryRun := flags.Bool("dry-run", false, "say what would be removed, and change nothing")
			return func(folders []string) error { return runSweep(folders, *dryRun) }
		},
	})
}

func runSweep(folders []string, dryRun bool) error {
	if os.Geteuid() != 0 {
		return hint.New("only root can look into jobs' folders", "sudo imp-client sweep")
	}
	var places []sweep.Place
	for _, folder := range folders {
		if folder == "" {
			return usageError("a FOLDER is empty")
		}
		places = append(places, sweep.Place{Path: folder, Kind: sweep.Given})
	}
	// A broken config must not let a disk fill up. The last sweep has noted the folders of the one before.
	var failures []error
	last := sweep.LastState()
	settings, err := config.Locate(os.LookupEnv).Load()
	if err != nil {
		failures = append(failures, err)
		settings = config.Default()
		settings.Exec.Private.Dirs = last.Folders
	}
	survey := sweep.Look(append(places, sweep.Places(settings, last)...))
	defer survey.Close()
	failures = append(failures, survey.Failures...)
	allWent := sweepLeftovers(survey, dryRun)
	if !dryRun {
		if err := survey.Save(settings); err != nil {
			failures = append(failures, err)
		}
	}
	for _, err := range failures {
		note(err.Error())
	}
	if len(failures) > 0 || !allWent {
		return errReported
	}
	return nil
}

// sweepLeftovers prints a line for each, and the totals. It reports whether all went that are not in use.
func sweepLeftovers(survey *sweep.Survey, dryRun bool) (allWent bool) {
	verb, removed, failed := "removed", 0, 0
	if dryRun {
		verb = "would remove"
	}
	for _, l := range survey.Leftovers {
		size := ""
		if !dryRun {
			bytes := l.Remove()
			if !l.IsPin {
				size = fmt.Sprintf(" (%d bytes)", bytes)
			}
		}
		if l.Stays == nil {
			fmt.Println(safetext.Line(verb + " " + l.Path + size))
			removed++
			continue
		}
		fmt.Println(safetext.Line(fmt.Sprintf("%s stays: %v", l.Path, l.Stays)))
		if !errors.Is(l.Stays, sweep.ErrInUse) {
			failed++
		}
	}
	fmt.Printf("%s: %d, staying: %d, of running jobs: %d, of other hosts: %d\n",
		verb, removed, len(survey.Leftovers)-removed, survey.Running, survey.OtherHosts)
	return failed == 0
}
