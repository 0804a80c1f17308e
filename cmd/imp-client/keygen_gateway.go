package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"

	"imp/internal/gateway"
	"imp/internal/gateway/httpsig"
)

func init() {
	register(command{
		name:    "keygen gateway",
		args:    "[--type TYPE] FILE",
		summary: "Write a new signing key for the gateway to FILE, and print its public key",
		example: "imp-client keygen gateway /etc/flux/imp-gateway/key.pem > gateway.pub",
		setup: func(flags *flag.FlagSet) func([]string) error {
			kind := flags.String("type", "ed25519", "the key's `TYPE`: ed25519 (the default), ecdsa-p256 or rsa")
			return func(args []string) error {
				algorithm, known := map[string]httpsig.Algorithm{"ed25519": httpsig.Ed25519, "ecdsa-p256": httpsig.ECDSAP256, "rsa": httpsig.RSAv15}[*kind]
				switch {
				case len(args) != 1:
					return usageError("one FILE required")
				case !known:
					return usageError("--type must be ed25519, ecdsa-p256 or rsa")
				}
				return keygenGateway(args[0], algorithm)
			}
		},
	})
}

func keygenGateway(path string, algorithm httpsig.Algorithm) error {
	text, err := httpsig.GenerateKey(algorithm)
	if err != nil {
		return err
	}
	key, err := httpsig.ParsePrivateKey(text, algorithm)
	if err != nil {
		return err
	}
	makeDefaultKeyDir(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a key is never overwritten; hint: choose another name", path)
	} else if err != nil {
		return err
	}
	_, err = file.Write(text)
	if err = cmp.Or(err, shareWithGateway(file), file.Sync(), file.Close()); err == nil {
		_, err = os.Stdout.Write(key.Public.PEM())
	}
	if err != nil {
		os.Remove(path)
	}
	return err
}

// makeDefaultKeyDir spares the first key a step. If it fails, so does writing the key.
func makeDefaultKeyDir(path string) {
	if dir := gateway.DefaultKeyDir(); filepath.Dir(path) == dir && os.Mkdir(dir, 0o755) == nil {
		os.Chmod(dir, 0o755) // whatever the umask
	}
}

// shareWithGateway lets the service read, but not change, a file that root has made for it.
func shareWithGateway(file *os.File) error {
	group, err := user.LookupGroup("imp-gateway")
	if os.Geteuid() != 0 || err != nil {
		return nil
	}
	gid, err := strconv.Atoi(group.Gid)
	if err == nil {
		err = file.Chown(-1, gid)
	}
	if err != nil {
		return err
	}
	return file.Chmod(0o640)
}
