// Embedder is built as a module of its own. It starts the flutecast program that
// it is given, pushes a file by xMB, and receives it.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"example.com/flutecast/receiver"
	"example.com/flutecast/xmb"
)

const text = "hello from another module"

func main() {
	if err := run(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(program string) error {
	dir, err := os.MkdirTemp("", "embedder")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	server := exec.CommandContext(ctx, program, "serve", "--data", filepath.Join(dir, "data"), "--listen", "127.0.0.1:0", "--json")
	printed, err := server.StdoutPipe()
	if err := errors.Join(err, server.Start()); err != nil {
		return err
	}
	defer func() { cancel(); _ = server.Wait() }()
	var client xmb.Client
	if err := json.NewDecoder(printed).Decode(&client); err != nil {
		return err
	}
	bundle, err := push(ctx, &client)
	if err != nil {
		return err
	}
	return receive(ctx, bundle, filepath.Join(dir, "out"))
}

func push(ctx context.Context, client *xmb.Client) (announcement []byte, err error) {
	service, err := client.CreateService(ctx)
	if err != nil {
		return nil, err
	}
	id, err := client.CreateSession(ctx, service)
	if err != nil {
		return nil, err
	}
	session, err := client.PatchSession(ctx, service, id, xmb.Session{Start: time.Now().Unix(), Files: &xmb.FilesSession{IngestMode: xmb.IngestPush}})
	if err != nil {
		return nil, err
	}
	if err := client.Push(ctx, session.Files.PushURL, xmb.Upload{Name: "hello.txt", Body: strings.NewReader(text)}); err != nil {
		return nil, err
	}
	return client.Announcement(ctx, session.Files.SAFileURL)
}

func receive(ctx context.Context, announcement []byte, out string) error {
	ctx, done := context.WithCancel(ctx)
	defer done()
	r, err := receiver.New(receiver.Config{Dir: out, OnFile: func(receiver.Result) { done() }})
	if err != nil {
		return err
	}
	defer r.Close()
	if _, err := r.JoinAnnouncement(announcement); err != nil {
		return err
	}
	if err := r.Run(ctx); err != nil {
		return err
	}
	got, err := os.ReadFile(filepath.Join(out, "hello.txt"))
	if string(got) != text {
		return errors.Join(fmt.Errorf("received %q", got), err)
	}
	fmt.Println("received:", text)
	return nil
}
