package gateway

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/coreos/go-systemd/v22/daemon"

	"imp/internal/config"
)

// Run is the service: it serves with the settings at path until SIGTERM or SIGINT.
func Run(path string, source config.Source) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	settings, err := Load(path, source)
	if err != nil {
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
	g, err := New(settings, slog.New(slog.NewTextHandler(os.Stderr, nil))) // it quotes unprintable text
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
