package gateway

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"imp/internal/cli"
	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/httpsig"
)

// CreateSigningKey writes a new key to path, and prints its public half.
func CreateSigningKey(path string, algorithm httpsig.Algorithm) error {
	text, err := httpsig.GenerateKey(algorithm)
	if err != nil {
		return err
	}
	key, err := httpsig.ParsePrivateKey(text, algorithm)
	if err != nil {
		return err
	}
	makeDefaultKeyDir(path)
	return cli.CreateKey(path, text, key.Public.PEM(), shareWithGateway)
}

// makeDefaultKeyDir spares the first key a step. If it fails, so does writing the key.
func makeDefaultKeyDir(path string) {
	if dir := DefaultKeyDir(); filepath.Dir(path) == dir && os.Mkdir(dir, 0o755) == nil {
		os.Chmod(dir, 0o755) // whatever the umask
	}
}

// shareWithGateway lets the service read, but not change, a file that root has made for it.
func shareWithGateway(file *os.File) error {
	group, err := user.LookupGroup(User)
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

// CreateClient prints a key file with a new secret for name, after adding that
// to the gateway's file at path, unless path is empty.
func CreateClient(name, path string) error {
	var own hmacauth.Keys
	secret := hmacauth.NewSecret()
	if err := own.Add(name, secret); err != nil {
		return err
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
		if keys, loadErr = cli.Load(path, cli.ReadSecret, hmacauth.ParseKeys); err != nil || loadErr != nil {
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
	if err := cli.Replace(root, filepath.Base(path), keys.Encode(), prepare); err != nil {
		return &fs.PathError{Op: "write", Path: path, Err: err}
	}
	return nil
}
