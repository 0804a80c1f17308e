package main

import (
	"cmp"
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"imp/internal/gateway/durable"
	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/keyfile"
)

func init() {
	register(command{
		name:    "keygen client",
		args:    "[--add-to FILE] NAME",
		summary: "Print a new secret for the gateway's client NAME, as a key file",
		example: "imp-client keygen client portal --add-to /etc/flux/imp-gateway/clients.json > portal.json",
		setup: func(flags *flag.FlagSet) func([]string) error {
			path := flags.String("add-to", "", "also add it to the gateway's client-keys `FILE`, beside any secret that NAME has")
			return func(args []string) error {
				if len(args) != 1 {
					return usageError("one NAME required")
				}
				return keygenClient(args[0], *path)
			}
		},
	})
}

func keygenClient(name, path string) error {
	var own hmacauth.Keys
	secret := hmacauth.NewSecret()
	if err := own.Add(name, secret); err != nil {
		return usageError(err.Error())
	}
	if path != "" {
		if err := addClient(path, name, secret); err != nil {
			return err
		}
	}
	// The shell made the file, with a mode that the gateway and request would refuse.
	if info, err := os.Stdout.Stat(); err == nil && info.Mode().IsRegular() && info.Size() == 0 && info.Mode()&0o004 != 0 {
		os.Stdout.Chmod(0o600)
	}
	_, err := os.Stdout.Write(own.Encode())
	return err
}

func addClient(path, name, secret string) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	makeDefaultKeyDir(path)
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX); err != nil { // against another keygen
		return &fs.PathError{Op: "lock", Path: dir.Name(), Err: err}
	}
	keys, prepare := &hmacauth.Keys{}, shareWithGateway
	if info, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		var loadErr error
		if keys, loadErr = keyfile.Load(path, keyfile.ReadSecret, hmacauth.ParseKeys); err != nil || loadErr != nil {
			return cmp.Or(err, loadErr)
		}
		prepare = func(file *os.File) error {
			owner := info.Sys().(*syscall.Stat_t)
			return cmp.Or(file.Chown(int(owner.Uid), int(owner.Gid)), file.Chmod(info.Mode().Perm()))
		}
	}
	if err := keys.Add(name, secret); err != nil {
		return err
	}
	root, err := os.OpenRoot(dir.Name())
	if err != nil {
		return err
	}
	defer root.Close()
	if err := durable.Replace(root, filepath.Base(path), keys.Encode(), prepare); err != nil {
		return &fs.PathError{Op: "write", Path: path, Err: err}
	}
	return nil
}
