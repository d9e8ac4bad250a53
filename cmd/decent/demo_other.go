//go:build !linux

package main

import (
	"context"
	"errors"
	"io"
)

func runDemo(context.Context, io.Writer) error {
	return errors.New("the demo needs Linux, for its network namespaces")
}
