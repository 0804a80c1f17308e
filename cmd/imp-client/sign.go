package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"time"

	"imp/internal/cli"
	"imp/internal/cli/jobspec"
	"imp/internal/cli/signing"
	"imp/internal/envelope"
)

func init() {
	register(command{
		name:    "sign",
		args:    "[FLAGS] [-- COMMAND...]",
		summary: "Sign stdin, or a job that runs COMMAND, and print J",
		example: "imp-client sign --recipient flux --ttl 2h --once -- id > job.J",
		doubt:   doubtCommand,
		setup:   setupSign,
	})
}

func setupSign(flags *flag.FlagSet) func([]string) error {
	claims := envelope.Claims{UUID: new(signing.NewUUID())}
	mechanism := flags.String("mechanism", "", "sign with `TYPE`, munge or none, in place of sign.default-type")
	once := flags.Bool("once", false, "allow one launch on each node")
	flags.Func("recipient", "allow only `USER` to launch it", func(user string) error {
		uid, err := cli.ParseUID(user)
		claims.Recipient = new(int64(uid))
		return err
	})
	flags.Func("shell", "allow only the job shell `PATH`", func(path string) error {
		if path == "" {
			return errors.New("no shell would be allowed")
		}
		claims.Shell = &path
		return nil
	})
	var ttl time.Duration
	flags.Func("ttl", "allow no launch after `DURATION`, such as 90m or 48h", func(text string) (err error) {
		if ttl, err = time.ParseDuration(text); err != nil || ttl < time.Second {
			return fmt.Errorf("it takes a second or more, with the unit s, m or h")
		}
		return nil
	})
	return func(args []string) error {
		settings, err := impConfig()
		if err != nil {
			return err
		}
		payload, err := payloadFor(args)
		if err != nil {
			return err
		}
		if *once {
			claims.Once = once
		}
		if ttl > 0 {
			claims.Expires = new(time.Now().Add(ttl))
		}
		signer := signing.Signer{
			Mechanism: cmp.Or(*mechanism, settings.Sign.DefaultType),
			UserID:    int64(os.Getuid()),
			Munge:     settings.Sign.Realm(),
		}
		j, err := signer.Sign(payload, claims)
		if err == nil {
			_, err = os.Stdout.Write(append(j, '\n'))
		}
		return err
	}
}

func payloadFor(command []string) ([]byte, error) {
	if len(command) == 0 || isStdin(command) {
		payload, err := cli.ReadInput("-", envelope.MaxPayload, envelope.ErrTooLarge)
		if err == nil && jobspec.Resembles(payload) {
			if _, err := jobspec.Decode(payload); err != nil { // any payload may be signed, and another shell may take it
				cli.Warn("signed as it is, but " + err.Error())
			}
		}
		return payload, err
	}
	dir, err := os.Getwd()
	if err != nil {
		return nil, err
	}
	return jobspec.Command{Args: command, Dir: dir, Env: os.Environ()}.Encode()
}
