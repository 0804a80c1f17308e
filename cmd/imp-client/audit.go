package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/trail"
	"imp/internal/trail/scan"
)

const journalMatch = "_UID=0 SYSLOG_IDENTIFIER=imp"

func init() {
	register(command{
		name:    "audit",
		args:    "[FLAGS]",
		summary: "List launches and refusals from the audit trail of this node, or of many",
		example: "imp-client audit --job fJziHPm1\n" +
			"imp-client audit --for alice --since yesterday --outcome failed,killed,refused\n" +
			"imp-client audit --file trails/ --host 'n[2-9]' --running --since 14:00 --until 15:00",
		lists: []string{"file", "job", "id", "for", "user", "owner", "host", "outcome"},
		setup: setupAudit,
	})
}

func setupAudit(flags *flag.FlagSet) func([]string) error {
	q := trail.Query{Warn: func(text string) { note("warning: " + text) }}
	flags.Func("file", "read `PATH`, not [audit] path: a trail, a folder of them, or - (may be repeated)", func(path string) error {
		switch {
		case path == "":
			return errors.New("PATH is empty")
		case path == scan.Stdin && slices.Contains(q.Paths, path):
			return errors.New("standard input can be read only once")
		}
		q.Paths, q.MustExist = append(q.Paths, path), true
		return nil
	})
	flags.BoolVar(&q.Follow, "follow", false, "go on listing as records are written")
	asJSON := flags.Bool("json", false, "print one JSON object a line")
	verify := flags.Bool("verify", false, "have munged check each listed credential again")
	flags.BoolVar(&q.Filter.Replayed, "replayed", false, "only launches of a J that ran more than once")
	flags.BoolVar(&q.Filter.Running, "running", false, "only what was running between --since and --until, or is now")
	now := time.Now()
	for name, usage := range map[string]string{
		"job":     "only the prolog, shell, epilog and housekeeping of these Flux `JOBS`",
		"id":      "only launches whose id starts with one of these `IDS`",
		"for":     "all that concerns these `USERS`: their jobs, prologs, calls and refusals",
		"user":    "only launches as these `USERS` (names or uids, with commas)",
		"owner":   "only launches called for by these `USERS`",
		"host":    "only launches on the hosts of this `HOSTLIST`, such as n[2-9]",
		"outcome": "only these `OUTCOMES`: ok, failed, killed, refused, unfinished",
		"since":   "only launches that began at `TIME` or later: 2026-12-01T08:30, 14:00, yesterday, 90m, 1w",
		"until":   "only launches that began before `TIME`",
	} {
		flags.Func(name, usage, func(text string) error { return q.Filter.Set(name, text, now) })
	}

	return func(args []string) error {
		switch {
		case len(args) > 0:
			return usageError(fmt.Sprintf("unexpected argument %q; a file goes after --file, and a job after --job", args[0]))
		case !q.Filter.Finish(now):
			return usageError("--since is not before --until")
		}
		q.Format = trail.JSON
		if !*asJSON {
			q.Format = auditTable().Write
		}
		if err := listAudit(q, *verify); err != nil {
			return err
		}
		// A script that asks a thousand nodes does not want to be told by each.
		if _, err := unix.IoctlGetTermios(unix.Stderr, unix.TCGETS); err == nil || !*asJSON {
			advise(q.Filter, now)
		}
		return nil
	}
}

func auditTable() *trail.Table {
	var names trail.Names
	return &trail.Table{Zone: time.Local, JobPrefix: trail.F58Prefix(), NameOf: func(uid uint32) string {
		name, _ := names.Lookup(uid) // without a name, the table shows the uid
		return name
	}}
}

// advise says why a listing may lack what its reader is after.
func advise(f trail.Filter, now time.Time) {
	if f.Since.After(now) && !f.Running {
		note("note: --since is in the future: " + f.Since.Local().Format("2006-01-02T15:04:05"))
	}
	if len(f.For)+len(f.Jobs) == 0 {
		return
	}
	refusals := journalMatch + " IMP_EVENT=refuse" + anyOf("IMP_JOB", f.Jobs)
	if len(f.For) > 0 {
		refusals += anyOf("IMP_OWNER", f.For) + " + " + refusals + anyOf("IMP_JOB_USER", f.For)
	}
	note("note: refusals of a caller outside allowed-users, or of an unknown command, are only in each node's journal: journalctl " + refusals)
}

// anyOf returns the journalctl arguments that match a field with one of values.
func anyOf[T uint32 | uint64](field string, values []T) (args string) {
	for _, value := range values {
		args += fmt.Sprint(" ", field, "=", value)
	}
	return args
}

func listAudit(q trail.Query, verify bool) error {
	if q.Paths == nil || verify {
		settings, err := impConfig()
		if err != nil {
			return err
		}
		if q.Paths == nil && settings.Audit.Path == "" {
			return errors.New("no config file that you can read sets [audit] path; hint: name the trail with --file, or see journalctl " + journalMatch)
		} else if q.Paths == nil {
			q.Paths = []string{settings.Audit.Path}
		}
		if verify {
			q.Verify = settings.Sign.Realm()
		}
	}
	debug.SetGCPercent(25) // the heap is a few buffers without pointers, so collecting often costs little
	totals, err := q.Run(context.Background(), os.Stdout)
	switch {
	case errors.Is(err, fs.ErrPermission) && totals.Records == 0:
		return fmt.Errorf("%w; hint: root and the group of the trail's folder may read it", err)
	case err == nil && totals.Bad > 0:
		return fmt.Errorf("verification failed for %d of the launches listed", totals.Bad)
	}
	return err
}
