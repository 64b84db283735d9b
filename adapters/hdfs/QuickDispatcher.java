import java.io.IOException;
import java.lang.invoke.MethodHandles;
import jdk.internal.org.objectweb.asm.ClassReader;
import jdk.internal.org.objectweb.asm.ClassVisitor;
import jdk.internal.org.objectweb.asm.ClassWriter;
import jdk.internal.org.objectweb.asm.MethodVisitor;
import jdk.internal.org.objectweb.asm.Opcodes;
import org.apache.hadoop.hdfs.server.balancer.ExitStatus;

/**
 * The Balancer looks once a second for a block to move, and whether its moves have ended. No setting changes that, so the
 * two methods are loaded with a shorter pause.
 */
final class QuickDispatcher {
  private static final Long USUAL_PAUSE = 1000L;
  private static final Long QUICK_PAUSE = 50L;

  /** Must come before the first use of the Balancer. */
  static void load() throws IOException, IllegalAccessException {
    define("Dispatcher", "waitForMoveCompletion");
    define("Dispatcher$Source", "dispatchBlocks");
  }

  private static void define(String type, String method) throws IOException, IllegalAccessException {
    ClassReader reader = new ClassReader(ExitStatus.class.getPackageName() + "." + type);
    ClassWriter writer = new ClassWriter(0);
    ClassVisitor visitor =
        new ClassVisitor(Opcodes.ASM8, writer) {
          @Override
          public MethodVisitor visitMethod(int access, String name, String descriptor, String generic, String[] thrown) {
            MethodVisitor plain = super.visitMethod(access, name, descriptor, generic, thrown);
            return name.equals(method) ? new FirstPause(plain) : plain;
          }
        };
    reader.accept(visitor, 0);
    MethodHandles.privateLookupIn(ExitStatus.class, MethodHandles.lookup()).defineClass(writer.toByteArray());
  }

  /** The same number may come again later, to turn milliseconds into seconds. */
  private static final class FirstPause extends MethodVisitor {
    private boolean isDone;

    FirstPause(MethodVisitor next) {
      super(Opcodes.ASM8, next);
    }

    @Override
    public void visitLdcInsn(Object constant) {
      boolean isPause = !isDone && USUAL_PAUSE.equals(constant);
      isDone |= isPause;
      super.visitLdcInsn(isPause ? QUICK_PAUSE : constant);
    }
  }
}
