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
	"strings"
	"time"

	"imp/internal/node/account"
	"imp/internal/trail"
)

func init() {
	register(command{
		name:    "audit",
		args:    "[FLAGS]",
		summary: "List this node's launches and refusals from the audit trail",
		example: "imp-client audit --user alice --since 2d --outcome failed,killed\n" +
			"imp-client audit --replayed --verify --json",
		setup: setupAudit,
	})
}

func setupAudit(flags *flag.FlagSet) func([]string) error {
	q := trail.Query{Warn: func(text string) { note("warning: " + text) }}
	flags.Func("file", "read `PATH` and its rotated files, not those of [audit] path", func(path string) error {
		if path == "" {
			return errors.New("PATH is empty")
		}
		q.Path = filepath.Clean(path)
		return nil
	})
	flags.BoolVar(&q.Follow, "follow", false, "go on listing as records are written")
	asJSON := flags.Bool("json", false, "print one JSON object a line")
	verify := flags.Bool("verify", false, "have munged check each listed credential again")
	flags.BoolVar(&q.Filter.Replayed, "replayed", false, "only launches of a J that ran more than once")
	flags.Func("user", "only launches as these `USERS` (names or uids, with commas)", commaList(&q.Filter.Users, account.ParseUID))
	flags.Func("owner", "only launches called for by these `USERS`", commaList(&q.Filter.Owners, account.ParseUID))
	flags.Func("outcome", "only these `OUTCOMES`: ok, failed, killed, refused, unfinished", commaList(&q.Filter.Outcomes, trail.ParseOutcome))
	now := time.Now()
	into := func(t *time.Time) func(string) error {
		return func(text string) (err error) {
			*t, err = trail.ParseTime(text, now)
			return err
		}
	}
	flags.Func("since", "only launches that began at `TIME` or later: 2026-12-01T08:30, 90m, 7d, now", into(&q.Filter.Since))
	flags.Func("until", "only launches that began before `TIME`", into(&q.Filter.Until))

	return func(args []string) error {
		switch f := q.Filter; {
		case len(args) > 0:
			return usageError(fmt.Sprintf("unexpected argument %q; a file goes after --file", args[0]))
		case !f.Until.IsZero() && !f.Since.Before(f.Until):
			return usageError("--since is not before --until")
		}
		q.Format = trail.JSON
		if !*asJSON {
			q.Format = trail.Table(time.Local, func(uid uint32) string {
				user, _ := account.ByID(uid) // without a name, the table shows the uid
				return user.Name
			})
		}
		return listAudit(q, *verify)
	}
}

// commaList makes a flag that adds to list each time that it is given.
func commaList[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		for item := range strings.SplitSeq(text, ",") {
			value, err := parse(item)
			if err != nil {
				return err
			}
			*list = append(*list, value)
		}
		return nil
	}
}

func listAudit(q trail.Query, verify bool) error {
	named := q.Path != ""
	if !named || verify {
		settings, err := impConfig()
		if err != nil {
			return err
		}
		if q.Path = cmp.Or(q.Path, settings.Audit.Path); q.Path == "" {
			return errors.New("no config file that you can read sets [audit] path; hint: name the trail with --file")
		}
		if verify {
			q.Verify = settings.Sign.Realm()
		}
	}
	totals, err := q.Run(context.Background(), os.Stdout)
	switch {
	case errors.Is(err, fs.ErrPermission) && totals.Records == 0:
		return fmt.Errorf("%w; hint: root and the group of the trail's folder may read it", err)
	case err != nil:
		return err
	case totals.Bad > 0:
		return fmt.Errorf("verification failed for %d of the launches listed", totals.Bad)
	case named && totals.Records == 0:
		// The configured file appears with the first launch; a named one should exist.
		_, err = os.Stat(q.Path)
	}
	return err
}
