package doctor

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"golang.org/x/sys/unix"

	"imp/internal/node/private"
)

// isolateAside does for one thread what the starter does for a job.
func isolateAside(plan *private.Plan, ownIPC bool) error {
	return onDoomedThread(func() error {
		if ownIPC {
			if err := isolateIPC(); err != nil {
				return fmt.Errorf("private IPC: %w", err)
			}
		}
		if len(plan.Mounts) == 0 {
			return nil
		}
		return isolateMounts(plan)
	})
}

// onDoomedThread runs step on a thread that ends after it, and with it its namespaces.
func onDoomedThread(step func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			done <- step()
			return
		}
		// The first thread never ends, and /proc/self shows it. While we hold it, another is chosen.
		defer runtime.UnlockOSThread()
		done <- onDoomedThread(step)
	}()
	return <-done
}

func isolateIPC() error {
	nodes := map[string]string{}
	for _, pattern := range []string{"kernel/shm[am]*", "kernel/shm_rmid_forced", "kernel/msgm*", "kernel/sem", "fs/mqueue/*"} {
		paths, _ := filepath.Glob("/proc/sys/" + pattern) // the patterns are well formed
		for _, path := range paths {
			if value, err := os.ReadFile(path); err == nil {
				nodes[path] = string(value)
			}
		}
	}
	if err := unix.Unshare(unix.CLONE_NEWIPC); err != nil {
		return fmt.Errorf("no IPC namespace: %w; hint: a container needs CAP_SYS_ADMIN", err)
	}
	for path, wanted := range nodes {
		if value, err := os.ReadFile(path); err == nil && string(value) == wanted {
			continue
		}
		if err := os.WriteFile(path, []byte(wanted), 0); err != nil {
			return fmt.Errorf("cannot give a job the node's setting: %w; hint: mount /proc/sys writable, or set exec.private.ipc = false", err)
		}
	}
	return nil
}

func isolateMounts(plan *private.Plan) error {
	err := unix.Unshare(unix.CLONE_NEWNS)
	if err == nil {
		err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "")
	}
	if err != nil {
		return fmt.Errorf("private folder %s: no mount namespace: %w; hint: a container needs CAP_SYS_ADMIN", plan.Mounts[0].Target, err)
	}
	for _, m := range plan.Mounts {
		if err := unix.Mount(m.Source, m.Target, m.Type, m.Flags, m.Options); err != nil {
			return fmt.Errorf("private folder %s: mount: %w", m.Target, err)
		}
	}
	root, err := os.Open("/")
	if err != nil {
		return err
	}
	defer root.Close()
	return plan.Finish(int(root.Fd()))
}
