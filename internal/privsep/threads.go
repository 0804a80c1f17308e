package privsep

import (
	"runtime"
	"sync"
)

// KeepThreads makes sure that the runtime has count threads to spare, beside the
// caller's. It cannot do without one that it wants, and keeps those that it has made.
func KeepThreads(count int) {
	var held, ended sync.WaitGroup
	release := make(chan struct{})
	held.Add(count)
	for range count {
		ended.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			held.Done()
			<-release
		})
	}
	held.Wait()
	close(release)
	ended.Wait()
}
