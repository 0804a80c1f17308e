package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/cli"
	"imp/internal/cli/listing"
	"imp/internal/cli/query"
	"imp/internal/hint"
	"imp/internal/trail"
	"imp/internal/trail/scan"
)

func init() {
	register(command{
		name:    "audit",
		args:    "[FLAGS]",
		summary: "List, add up or save the launches of this node, or of many",
		example: "imp-client audit --job fJziHPm1\n" +
			"imp-client audit --for alice --since yesterday --outcome failed,refused\n" +
			"imp-client audit --file trails/ --save cluster.db\n" +
			"imp-client audit --file cluster.db --since 1w --sum-by user --sort cpu",
		lists: []string{"file", "job", "id", "for", "user", "owner", "host", "outcome", "cause", "command"},
		setup: setupAudit,
	})
}

func setupAudit(flags *flag.FlagSet) func([]string) error {
	zone, zoneErr := query.LocalZone()
	var meter progress
	q := trail.Query{Now: time.Now().In(zone), Warn: func(text string) { meter.clear(); cli.Warn(text) }}
	var drop string
	setPath := func(path *string) func(string) error {
		return func(text string) error {
			if *path = text; text == "" || text == scan.Stdin {
				return errors.New("not the name of a file")
			}
			return nil
		}
	}
	flags.Func("file", "read `PATH`, not [audit] path: a trail, a store, a folder of them, or - (may be repeated)", func(path string) error {
		switch {
		case path == "":
			return errors.New("PATH is empty")
		case path == scan.Stdin && slices.Contains(q.Paths, path):
			return errors.New("standard input can be read only once")
		}
		q.Paths, q.MustExist = append(q.Paths, path), true
		return nil
	})
	flags.Func("save", "list nothing, and merge the records into the SQLite store `FILE`", setPath(&q.Save))
	flags.Func("drop", "delete from the store `FILE` what ended before --until", setPath(&drop))
	flags.Func("sum-by", "print one row of totals for each `user|job|host|reason|cause|outcome`",
		func(text string) error { return query.SetGrouping(&q.SumBy, text) })
	flags.Func("sort", "put first the rows with the most `cpu|memory|runtime`",
		func(text string) error { return query.SetOrder(&q.Order, text) })
	flags.BoolVar(&q.Follow, "follow", false, "go on as records are written")
	asJSON := flags.Bool("json", false, "print one JSON object a line")
	verify := flags.Bool("verify", false, "have munged check each listed credential again")
	flags.BoolVar(&q.Filter.Replayed, "replayed", false, "only launches of a J that ran more than once")
	flags.BoolVar(&q.Filter.Running, "running", false, "only what was running between --since and --until, or is now")
	for name, usage := range map[string]string{
		"job":     "only the prolog, shell, epilog and housekeeping of these Flux `JOBS`",
		"id":      "only launches whose id starts with one of these `IDS`",
		"for":     "all that concerns these `USERS`: their jobs, prologs, calls and refusals",
		"user":    "only launches as these `USERS` (names or uids, with commas)",
		"owner":   "only launches called for by these `USERS`",
		"host":    "only launches on the hosts of this `HOSTLIST`, such as n[2-9]",
		"command": "only jobs, or only prologs and the like: `exec|run`",
		"outcome": "only these `OUTCOMES`: ok, failed, killed, refused, unfinished",
		"cause":   "only launches that ended for these `CAUSES`: timeout, cancel, oom",
		"since":   "only launches that began at `TIME` or later: 2026-12-01T08:30, 14:00, yesterday, 90m, 1w",
		"until":   "only launches that began before `TIME`",
	} {
		flags.Func(name, usage, func(text string) error { return query.Set(&q.Filter, name, text, q.Now) })
	}

	return func(args []string) error {
		given := 0
		flags.Visit(func(*flag.Flag) { given++ })
		arranged := q.SumBy != "" || q.Order != trail.ByTime
		switch {
		case len(args) > 0:
			return usageError(fmt.Sprintf("unexpected argument %q; a file goes after --file, and a job after --job", args[0]))
		case !q.Filter.Finish(q.Now):
			return usageError("--since is not before --until")
		case drop != "" && (q.Filter.Until.IsZero() || given != 2):
			return usageError("--drop goes with --until, and with no other flag")
		case q.Follow && arranged:
			return usageError("--sum-by and --sort need the whole input, so they do not go with --follow")
		case q.Save != "" && (arranged || *asJSON):
			return usageError("--save lists nothing, so it does not go with --json, --sum-by or --sort")
		}
		if zoneErr != nil && (!*asJSON && q.Save == "" || q.Filter.HasTime()) {
			cli.Warn(zoneErr.Error())
		}
		if drop != "" {
			dropped, err := trail.Drop(drop, q.Filter.Until, cli.Warn)
			if err == nil && cli.OnTerminal(os.Stderr) {
				note(fmt.Sprintf("launches dropped from %s: %d", drop, dropped))
			}
			return err
		}
		if q.Format = (listing.JSON{}); !*asJSON {
			q.Format = auditTable(q)
		}
		if q.Save != "" && cli.OnTerminal(os.Stderr) {
			q.Progress = meter.show
		}
		totals, err := runAudit(q, *verify)
		// A timer, or a script that asks a thousand nodes, does not want to be told by each.
		if meter.clear(); err == nil && (cli.OnTerminal(os.Stderr) || !*asJSON && q.Save == "") {
			advise(q, totals)
		}
		return err
	}
}

func auditTable(q trail.Query) *listing.Table {
	var names cli.Names
	t := &listing.Table{Now: q.Now, JobPrefix: listing.F58Prefix(), OneJob: len(q.Filter.Jobs) > 0, Order: q.Order}
	t.NameOf = func(uid uint32) string {
		name, _ := names.Lookup(uid) // without a name, the table shows the uid
		return name
	}
	t.Width = terminalWidth(os.Stdout)
	return t
}

// terminalWidth is 0 for what is no terminal.
func terminalWidth(f *os.File) int {
	size, err := unix.IoctlGetWinsize(int(f.Fd()), unix.TIOCGWINSZ)
	if err != nil {
		return 0
	}
	columns, _ := strconv.Atoi(os.Getenv("COLUMNS")) // 0 unless it is a number
	return cmp.Or(int(size.Col), max(columns, 0), 80)
}

func runAudit(q trail.Query, verify bool) (totals trail.Totals, err error) {
	// Files are listed even where the config cannot be read.
	if settings, err := impConfig(); err == nil {
		if q.OwnTrail = settings.Audit.Path; verify {
			q.Verify = settings.Sign.Realm()
		}
	} else if verify {
		return totals, err
	} else if q.Paths == nil {
		return totals, fmt.Errorf("without --file, the config must name the trail: %w", err)
	}
	if q.Paths == nil && q.OwnTrail == "" {
		return totals, hint.New("no config file that you can read sets [audit] path",
			"name the trail with --file, or see journalctl "+journalMatch)
	} else if q.Paths == nil {
		q.Paths = []string{q.OwnTrail}
	}
	// Little of the heap lasts, so by default it would be collected every few thousand records.
	debug.SetGCPercent(250)
	debug.SetMemoryLimit(20 << 20)
	totals, err = q.Run(context.Background(), os.Stdout)
	switch denied, _ := errors.AsType[*fs.PathError](err); {
	case errors.Is(err, fs.ErrPermission) && totals.Records == 0 && denied != nil && denied.Path != q.Save:
		return totals, hint.Add(err, "root and the group of the trail's folder may read a trail, and a store after chmod 640")
	case errors.Is(err, fs.ErrNotExist) && denied != nil && denied.Path == filepath.Dir(q.OwnTrail):
		return totals, hint.Add(err, "the first launch on this node makes that folder")
	case err == nil && totals.Bad > 0:
		return totals, fmt.Errorf("verification failed for %d of the launches listed", totals.Bad)
	}
	return totals, err
}
