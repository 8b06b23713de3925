package sender_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"example.com/flutecast/flute"
	"example.com/flutecast/sender"
)

// One transfer of a folder. With no Interface it stays on loopback. Set
// Config.WaitFor to have losses repaired, and to learn who has the files.
func Example() {
	maps := folder(map[string]int{"north.png": 3000, "south.png": 2000})
	defer os.RemoveAll(maps)

	s, err := sender.New(sender.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer s.Close()
	summary, err := s.Send(context.Background(), sender.Transfer{Paths: []string{maps}})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(summary.Sent, "files,", summary.Bytes, "bytes")
	// Output: 2 files, 5000 bytes
}

// A session that lasts. While a video is on its way, an alert overtakes it, a
// draft is cancelled, and the rate goes up.
func ExampleSender_Run() {
	dir := folder(map[string]int{"video.mp4": 4 << 20, "draft.pdf": 1000, "alert.txt": 100})
	defer os.RemoveAll(dir)

	ctx := context.Background()
	events := make(chan flute.Event, 16) // sending waits while OnEvent does
	s, err := sender.New(sender.Config{Rate: 100_000, OnEvent: func(e flute.Event) { events <- e }})
	if err != nil {
		log.Panic(err)
	}
	defer s.Close()
	go func() {
		defer close(events)
		if err := s.Run(ctx); err != nil {
			log.Print(err)
		}
	}()
	add := func(name string, priority int) {
		file, err := s.Describe(ctx, filepath.Join(dir, name), flute.FileLocation(name))
		if err != nil {
			log.Panic(err)
		}
		file.Priority = priority
		if _, err := s.Add(file); err != nil {
			log.Panic(err)
		}
	}

	add("video.mp4", 1)
	add("draft.pdf", 0)
	<-events // the video has started
	add("alert.txt", 2)
	s.Remove(flute.FileLocation("draft.pdf"))
	s.SetRate(500_000_000)
	s.Finish()
	for e := range events {
		if e.Kind == flute.Sent {
			fmt.Println("sent", e.Location)
		}
	}
	// Output:
	// sent file:///alert.txt
	// sent file:///video.mp4
}

// folder makes a temporary folder with files of these sizes.
func folder(sizes map[string]int) string {
	dir, err := os.MkdirTemp("", "sender")
	if err != nil {
		log.Panic(err)
	}
	for name, size := range sizes {
		if err := os.WriteFile(filepath.Join(dir, name), make([]byte, size), 0o600); err != nil {
			log.Panic(err)
		}
	}
	return dir
}
