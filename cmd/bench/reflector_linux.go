package main

import (
	"context"
	"fmt"
	"net"

	"github.com/spf13/cobra"
	"golang.org/x/net/ipv4"
)

const (
	batchSize      = 64
	reflectorReady = "reflecting"
)

// newReflectorCommand is the least that a UDP server can do: it sends back what
// it gets, a batch to a system call.
func newReflectorCommand() *cobra.Command {
	return &cobra.Command{
		Use: "reflect ADDRESS", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			conn, err := net.ListenPacket("udp4", args[0])
			if err != nil {
				return err
			}
			context.AfterFunc(cmd.Context(), func() { conn.Close() })
			fmt.Fprintln(cmd.OutOrStdout(), reflectorReady)
			if err := reflect(ipv4.NewPacketConn(conn)); cmd.Context().Err() == nil {
				return err
			}
			return nil
		},
	}
}

func reflect(conn *ipv4.PacketConn) error {
	batch := newBatch()
	for {
		n, err := conn.ReadBatch(batch, 0)
		if err != nil {
			return err
		}
		for _, m := range batch[:n] {
			m.Buffers[0] = m.Buffers[0][:m.N]
		}
		if err := writeAll(conn, batch[:n]); err != nil {
			return err
		}
		for _, m := range batch[:n] {
			m.Buffers[0] = m.Buffers[0][:underlayMTU]
		}
	}
}

func newBatch() []ipv4.Message {
	batch := make([]ipv4.Message, batchSize)
	for i := range batch {
		batch[i].Buffers = [][]byte{make([]byte, underlayMTU)}
	}
	return batch
}

func writeAll(conn *ipv4.PacketConn, batch []ipv4.Message) error {
	for len(batch) > 0 {
		n, err := conn.WriteBatch(batch, 0)
		if err != nil {
			return err
		}
		batch = batch[n:]
	}
	return nil
}
