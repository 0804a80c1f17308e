package main

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/coreos/go-systemd/v22/daemon"

	"imp/internal/config"
	"imp/internal/gateway"
)

func init() {
	register(command{
		name:    "serve",
		args:    "[--config FILE] [--check]",
		summary: "Run the gateway, which vouches for users' signatures over HTTP",
		example: "imp-client serve --check && systemctl enable --now imp-gateway.service",
		setup: func(flags *flag.FlagSet) func([]string) error {
			path := gatewayConfigFlag(flags)
			check := flags.Bool("check", false, "check the settings and the key files, and exit")
			return func(args []string) error {
				if len(args) > 0 {
					return usageError(fmt.Sprintf("unexpected argument %q; a file goes after --config", args[0]))
				}
				return serve(*path, *check)
			}
		},
	})
}

func gatewayConfigFlag(flags *flag.FlagSet) *string {
	return flags.String("config", gateway.DefaultConfigPath(), "the gateway's settings are in `FILE`, not "+gateway.DefaultConfigPath())
}

func serve(path string, checkOnly bool) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	source := config.Locate(os.LookupEnv)
	settings, err := gateway.Load(path, source)
	if err != nil {
		return err
	}
	if checkOnly {
		for _, warning := range settings.Warnings {
			note("warning: " + warning)
		}
		_, err := fmt.Printf("ok: keyid %s (%s), clients %q, connectors: %d\n",
			settings.Key.Public.ID(), settings.Key.Algorithm(), settings.Clients.Identities(), len(settings.Receivers))
		return err
	}
	activated, err := activation.Listeners()
	if err != nil {
		return err
	}
	listeners, err := settings.Listen(activated)
	if err != nil {
		return err
	}
	g, err := gateway.New(settings, slog.New(slog.NewTextHandler(os.Stderr, nil))) // it quotes unprintable text
	if err != nil {
		return err
	}
	defer g.Close()
	signal.Ignore(syscall.SIGPIPE) // a reader of the log that goes away must not end the service
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	go supervise(ctx, hangups, func() { g.Reload(source) })
	return g.Serve(ctx, listeners)
}

// supervise speaks to systemd, if it is there, and reloads on SIGHUP.
func supervise(ctx context.Context, hangups <-chan os.Signal, reload func()) {
	var watchdog <-chan time.Time
	if interval, _ := daemon.SdWatchdogEnabled(false); interval > 0 {
		watchdog = time.Tick(interval / 3)
	}
	daemon.SdNotify(false, daemon.SdNotifyReady)
	for {
		select {
		case <-watchdog:
			daemon.SdNotify(false, daemon.SdNotifyWatchdog)
		case <-hangups:
			daemon.SdNotify(false, daemon.SdNotifyReloading)
			reload()
			daemon.SdNotify(false, daemon.SdNotifyReady)
		case <-ctx.Done():
			daemon.SdNotify(false, daemon.SdNotifyStopping)
			return
		}
	}
}
