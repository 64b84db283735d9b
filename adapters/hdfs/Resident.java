import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.OutputStream;
import java.io.PrintStream;
import java.lang.reflect.InvocationTargetException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.charset.StandardCharsets;
import java.security.Permission;
import java.security.PrivilegedAction;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.locks.LockSupport;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.metrics2.lib.DefaultMetricsSystem;
import org.apache.hadoop.security.UserGroupInformation;

/**
 * Runs the main methods of HDFS's tools in one JVM, which saves the start of one for each command.
 *
 * <p>A request is a line with a number of words, and then a line for each: the class and its arguments. The reply is all
 * that the tool prints, and then a line that holds ASCII's EOT and the exit code.
 */
@SuppressWarnings("removal")
public final class Resident {
  private record Command(PrintStream output, CompletableFuture<Integer> exit) {}

  /** The threads that a tool starts belong to its command too. */
  private static final InheritableThreadLocal<Command> COMMAND = new InheritableThreadLocal<>();

  private static final PrintStream OWN_LOG = System.err;

  public static void main(String[] args) throws IOException, IllegalAccessException {
    QuickDispatcher.load();
    PrintStream routed = new PrintStream(new ToCommand(), true);
    System.setSecurityManager(new ExitEndsCommand());
    System.setOut(routed);
    System.setErr(routed);
    ServerSocket server = new ServerSocket(Integer.parseInt(args[0]), 0, InetAddress.getLoopbackAddress());
    while (true) {
      Socket caller = server.accept();
      new Thread(() -> serve(caller)).start();
    }
  }

  private static void serve(Socket caller) {
    try (caller) {
      BufferedReader request =
          new BufferedReader(new InputStreamReader(caller.getInputStream(), StandardCharsets.UTF_8));
      String[] args = new String[Integer.parseInt(request.readLine()) - 1];
      String tool = request.readLine();
      for (int nth = 0; nth < args.length; nth++) {
        args[nth] = request.readLine();
      }
      Command command = new Command(new PrintStream(caller.getOutputStream()), new CompletableFuture<>());
      // Hadoop caches clients and connections for each such object, so no two commands share any.
      UserGroupInformation user = UserGroupInformation.createRemoteUser(System.getProperty("user.name"));
      new Thread(() -> user.doAs((PrivilegedAction<Boolean>) () -> run(command, tool, args))).start();
      int code = command.exit().join();
      FileSystem.closeAllForUGI(user);
      if (tool.endsWith(".Balancer") || tool.endsWith(".Mover")) {
        // The next one would find the names of its metrics taken.
        DefaultMetricsSystem.shutdown();
      }
      command.output().print("\n\004" + (code & 0xff) + "\n");
      command.output().flush();
    } catch (IOException | RuntimeException error) {
      error.printStackTrace(OWN_LOG);
    }
  }

  private static boolean run(Command command, String tool, String[] args) {
    COMMAND.set(command);
    try {
      Class.forName(tool).getMethod("main", String[].class).invoke(null, (Object) args);
      return command.exit().complete(0);
    } catch (ReflectiveOperationException | LinkageError error) {
      (error instanceof InvocationTargetException ? error.getCause() : error).printStackTrace();
      return command.exit().complete(1);
    }
  }

  private static final class ToCommand extends OutputStream {
    @Override
    public void write(int octet) {
      write(new byte[] {(byte) octet}, 0, 1);
    }

    @Override
    public void write(byte[] bytes, int from, int length) {
      Command command = COMMAND.get();
      (command == null || command.exit().isDone() ? OWN_LOG : command.output()).write(bytes, from, length);
    }
  }

  private static final class ExitEndsCommand extends SecurityManager {
    @Override
    public void checkPermission(Permission permission) {}

    @Override
    public void checkPermission(Permission permission, Object context) {}

    /** It does not return, and it does not throw: the Balancer would catch that, and log a crash. */
    @Override
    public void checkExit(int code) {
      Command command = COMMAND.get();
      if (command != null) {
        command.exit().complete(code);
        while (true) {
          LockSupport.park();
        }
      }
    }
  }
}
